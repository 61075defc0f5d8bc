#include "tools/bench/paging/footprint.h"

#include <sys/stat.h>

#include <algorithm>
#include <future>

#include "base/unit_text.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/harness/pagers.h"
#include "tools/bench/interactive.h"
#include "tools/bench/workloads/file_job.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration kBetweenReadings = 50ms;
constexpr Duration kBetweenTouches = 3s;

struct Sample {
  Bytes total() const { return daemon + program + pagers + mount + store + swap; }

  Bytes daemon;   // All of its RSS, code included.
  Bytes program;  // RssAnon.
  Bytes pagers;   // RssAnon and RssShmem.
  // In the page cache.
  Bytes mount;
  Bytes store;
  Bytes swap;
};

class Watcher {
 public:
  Watcher(const Testbed& testbed, pid_t daemon, InteractiveProgram& program)
      : testbed_(testbed), daemon_(daemon), program_(program) {}

  // Does `work` while the program wakes at intervals. Returns the sample with the largest total.
  absl::StatusOr<Sample> PeakDuring(const std::function<absl::Status()>& work,
                                    const std::function<void()>& after_each_sample) {
    Sample peak;
    const auto sample = [&] {
      const Sample now = Take();
      if (now.total() > peak.total()) peak = now;
      after_each_sample();
    };
    std::future<absl::Status> done = std::async(std::launch::async, work);
    do {
      sample();
      if (std::chrono::steady_clock::now() < next_touch_) continue;
      TRUCE_RETURN_IF_ERROR(program_.Touch(sample).status());
      next_touch_ = std::chrono::steady_clock::now() + kBetweenTouches;
    } while (done.wait_for(kBetweenReadings) == std::future_status::timeout);
    TRUCE_RETURN_IF_ERROR(done.get());
    sample();
    return peak;
  }

 private:
  Sample Take() const {
    const Pagers pagers = Pagers::Find(testbed_.swap_directory());
    Sample sample = {.store = CachedInKernel(testbed_.store_path())};
    for (const fs::path& file : pagers.swap_files) sample.swap += CachedInKernel(file);
    // Frames pass between these all the time, so they are read as close together as can be.
    sample.mount = CachedInKernel(testbed_.mountpoint());
    sample.daemon = ProcessMemory(daemon_, "VmRSS");
    sample.program = ProcessMemory(program_.pid(), "RssAnon");
    for (const pid_t pid : pagers.pids) sample.pagers += Pagers::MemoryOf(pid);
    return sample;
  }

  const Testbed& testbed_;
  const pid_t daemon_;
  InteractiveProgram& program_;
  Instant next_touch_;
};

Record Row(const std::string& phase, const Sample& peak, Bytes budget) {
  return {{"phase", "Phase", phase},
          {"daemon_bytes", "Daemon", peak.daemon},
          {"program_bytes", "Program", peak.program},
          {"pager_bytes", "Pager", peak.pagers},
          {"mount_cached_bytes", "Mount", peak.mount},
          {"store_cached_bytes", "Store", peak.store},
          {"swap_cached_bytes", "Swap", peak.swap},
          {"total_bytes", "Total", peak.total()},
          {"budget_ratio", "to budget", peak.total() / budget}};
}

}  // namespace

absl::StatusOr<Report> RunFootprint(const Testbed& testbed, const FootprintOptions& options) {
  const Bytes size = options.memory * options.times;
  const Bytes allowed = options.memory + options.memory / 10 + MiB(32);
  TRUCE_RETURN_IF_ERROR(testbed.Reserve(size * 2 + options.heap));
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed.Mount(options.memory, options.penalty));
  TRUCE_ASSIGN_OR_RETURN(
      InteractiveProgram program,
      InteractiveProgram::Start(testbed.Managed({testbed.interactive_program()}), options.heap));

  std::optional<FileJob> job;
  const std::vector<std::pair<std::string, std::function<absl::Status()>>> phases = {
      {"write",
       [&]() -> absl::Status {
         TRUCE_ASSIGN_OR_RETURN(job, FileJob::Prepare(FileJob::Kind::kCopy, mount.path(), size));
         return absl::OkStatus();
       }},
      {"copy", [&] { return job->Run().status(); }},
      {"read", [&] { return job->CheckOutputIn(testbed.mountpoint()); }},
  };
  ProgressBar progress;
  Watcher watcher(testbed, mount.daemon().pid(), program);
  Section peaks = {"The highest sample of each phase"};
  Bytes highest;
  for (const auto& phase : phases) {
    const auto show = [&] {
      Bytes written;
      for (const fs::path& file : ListChanging(mount.path())) {
        if (struct stat info = {}; stat(file.c_str(), &info) == 0) written += Bytes(info.st_size);
      }
      progress.Show((written / (size * 2)).value, phase.first + " " + FormatSize(size));
    };
    TRUCE_ASSIGN_OR_RETURN(const Sample peak, watcher.PeakDuring(phase.second, show));
    peaks.rows.push_back(Row(phase.first, peak, options.memory));
    highest = std::max(highest, peak.total());
  }
  TRUCE_RETURN_IF_ERROR(program.Finish());
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return Report{.benchmark = "memory",
                .settings = {{"memory_bytes", "Budget", options.memory},
                             {"heap_bytes", "heap", options.heap},
                             {"penalty_seconds", "penalty", options.penalty},
                             {"store", "store", testbed.store()},
                             {"input_bytes", "file", size},
                             {"allowed_bytes", "", allowed}},
                .sections = {peaks},
                .notes = {fmt::format("The peak of {} is {} the budget plus 10% plus 32 MiB ({}).",
                                      FormatSize(highest), highest <= allowed ? "within" : "OVER",
                                      FormatSize(allowed))}};
}

}  // namespace truce
