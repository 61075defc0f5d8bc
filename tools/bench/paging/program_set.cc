#include "tools/bench/paging/program_set.h"

#include <array>
#include <cmath>
#include <map>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/contest/contest.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/harness/pagers.h"
#include "tools/bench/workloads/file_job.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// Pagers take this long to see that their programs are asleep.
constexpr Duration kFallingAsleep = 1s;
constexpr Duration kProgramSetTimeout = 2min;
constexpr int kStartsARound = 20;
constexpr int kGrepsARound = 3;

using Costs = std::map<std::string, std::vector<Duration>>;

// A mount, and programs that sleep in its budget.
class ProgramSet {
 public:
  static absl::StatusOr<ProgramSet> Start(const Testbed& testbed, const ProgramSetOptions& options,
                                          int programs) {
    TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed.Mount(options.memory, kDefaultPenalty));
    ProgramSet program_set(testbed, options, std::move(mount));
    for (int i = 0; i < programs; ++i) {
      TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program,
                             InteractiveProgram::Start(
                                 testbed.Managed({testbed.interactive_program()}), options.heap));
      program_set.programs_.push_back(std::move(program));
    }
    std::this_thread::sleep_for(kFallingAsleep);
    TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(program_set.mount_));
    if (counters.processes != programs) {
      return Error("only {} of {} programs are managed", counters.processes, programs);
    }
    return program_set;
  }

  // The daemon, the pagers, and the programs, in which only the agents can be running.
  std::array<std::vector<pid_t>, 3> Processes() const {
    const std::set<pid_t> pagers = Pagers::Find(testbed_->swap_directory()).pids;
    std::vector<pid_t> programs;
    for (const InteractiveProgram& program : programs_) programs.push_back(program.pid());
    return {{{mount_.daemon().pid()}, {pagers.begin(), pagers.end()}, programs}};
  }

  // The daemon's overhead, and the pagers' memory.
  absl::StatusOr<Bytes> Bookkeeping() const {
    TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(mount_));
    Bytes total = counters.overhead;
    for (const pid_t pager : Pagers::Find(testbed_->swap_directory()).pids) {
      total += Pagers::MemoryOf(pager);
    }
    return total;
  }

  absl::Status TimeOperations(const FileJob& scan, Costs& costs) {
    for (int i = 0; i < kGrepsARound; ++i) {
      TRUCE_ASSIGN_OR_RETURN(costs["scan"].emplace_back(), scan.Run());
    }
    for (int i = 0; i < kStartsARound; ++i) {
      const Instant start = SystemClock().Now();
      TRUCE_RETURN_IF_ERROR(OutputOf(testbed_->Managed({"true"}), kProgramSetTimeout).status());
      costs["start"].push_back(SystemClock().Now() - start);
    }
    TRUCE_ASSIGN_OR_RETURN(costs["page-out"].emplace_back(), PageOut());
    for (InteractiveProgram& program : programs_) {
      TRUCE_ASSIGN_OR_RETURN(costs["page-in"].emplace_back(), program.Touch());
    }
    return absl::OkStatus();
  }

  absl::Status Stop() {
    for (InteractiveProgram& program : programs_) TRUCE_RETURN_IF_ERROR(program.Finish());
    return mount_.Stop();
  }

 private:
  ProgramSet(const Testbed& testbed, const ProgramSetOptions& options, ChildMount mount)
      : testbed_(&testbed), options_(options), mount_(std::move(mount)) {}

  // Forces every program's heap out of RAM. Returns the mean time for one program.
  absl::StatusOr<Duration> PageOut() {
    const Instant start = SystemClock().Now();
    // The least that programs can be given. The cache has the rest.
    const Bytes cache = options_.memory - MiB(8);
    TRUCE_RETURN_IF_ERROR(mount_.client().Set({fmt::format("fixed-cache={}", cache.count())}));
    for (const InteractiveProgram& program : programs_) {
      while (ProcessMemory(program.pid(), "RssAnon") > options_.heap / 4 + MiB(1)) {
        if (SystemClock().Now() > start + kProgramSetTimeout) return Error("a heap stays in RAM");
        std::this_thread::sleep_for(1ms);
      }
    }
    const Duration took = SystemClock().Now() - start;
    std::this_thread::sleep_for(500ms);  // For the last writes.
    TRUCE_RETURN_IF_ERROR(mount_.client().Set({"fixed-cache=off"}));
    return took / std::ssize(programs_);
  }

  const Testbed* testbed_;
  ProgramSetOptions options_;
  ChildMount mount_;
  std::vector<InteractiveProgram> programs_;
};

Duration TotalProcessorTime(const std::vector<pid_t>& processes) {
  Duration total{};
  for (const pid_t pid : processes) total += ProcessorTime(pid);
  return total;
}

absl::StatusOr<Report> ProgramSetReport(std::string benchmark, const ProgramSetOptions& options) {
  if (options.heap * options.programs > options.memory * 3 / 4) {
    return Error("{} heaps of {} need a budget of at least {}", options.programs,
                 FormatSize(options.heap), FormatSize(options.heap * options.programs * 4 / 3));
  }
  return Report{.benchmark = std::move(benchmark),
                .settings = {{"memory_bytes", "Budget", options.memory},
                             {"programs", "programs", int64_t{options.programs}},
                             {"heap_bytes", "heap of each", options.heap},
                             {"rounds", "rounds", int64_t{options.rounds}}}};
}

}  // namespace

absl::StatusOr<Report> RunIdle(const Testbed& testbed, const ProgramSetOptions& options,
                               Duration time) {
  TRUCE_ASSIGN_OR_RETURN(Report report, ProgramSetReport("idle", options));
  report.settings.push_back({"time_seconds", "each of", time});
  Steps steps(options.rounds + 1);
  steps.Begin("Starting the programs");
  TRUCE_ASSIGN_OR_RETURN(ProgramSet program_set,
                         ProgramSet::Start(testbed, options, options.programs));
  constexpr std::array kParts = {"daemon", "pagers", "agents", "all"};
  const auto processes = program_set.Processes();
  std::array<std::vector<Duration>, kParts.size()> used;
  for (int round = 0; round < options.rounds; ++round) {
    steps.Begin("Waiting");
    for (size_t i = 0; i < processes.size(); ++i)
      used[i].push_back(-TotalProcessorTime(processes[i]));
    std::this_thread::sleep_for(time);
    Duration& all = used.back().emplace_back();
    for (size_t i = 0; i < processes.size(); ++i) {
      all += used[i].back() += TotalProcessorTime(processes[i]);
    }
  }
  Section& section = report.sections.emplace_back(Section{"Processor time, as a share of a core"});
  for (size_t i = 0; i < kParts.size(); ++i) {
    const Summary summary = Summary::Of(used[i]);
    const auto share = [&](Duration part) { return Share{RatioOf(part, time).value}; };
    section.rows.push_back({{"part", "Part", std::string(kParts[i])},
                            {"core_share", "Median", share(summary.median)},
                            {"core_share_min", "min", share(summary.min)},
                            {"core_share_max", "max", share(summary.max)}});
  }
  TRUCE_RETURN_IF_ERROR(program_set.Stop());
  return report;
}

absl::StatusOr<Report> RunProcesses(const Testbed& testbed, const ProgramSetOptions& options) {
  TRUCE_ASSIGN_OR_RETURN(Report report, ProgramSetReport("processes", options));
  if (options.programs < 10) return Error("a tenth of {} programs is none", options.programs);
  // Each budget is this plus the heaps, so that the cache has the same room with few programs as
  // with many.
  const Bytes room = options.memory - options.heap * options.programs;
  const std::array sizes = {options.programs / 10, options.programs};
  TRUCE_RETURN_IF_ERROR(testbed.Reserve(options.memory * 3));
  Steps steps(options.rounds * 2 + 1);
  steps.Begin("Writing the input");
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed.Mount(options.memory, kDefaultPenalty));
  TRUCE_ASSIGN_OR_RETURN(const FileJob scan,
                         FileJob::Prepare(FileJob::Kind::kGrep, mount.path(), options.memory * 2));
  TRUCE_RETURN_IF_ERROR(mount.Stop());

  std::array<Costs, 2> costs;
  std::array<Bytes, 2> bookkeeping;
  for (int turn = 0; turn < options.rounds * 2; ++turn) {
    const int side = (turn + turn / 2) % 2;
    steps.Begin(fmt::format("{} programs", sizes[side]));
    ProgramSetOptions sized = options;
    sized.memory = room + options.heap * sizes[side];
    TRUCE_ASSIGN_OR_RETURN(ProgramSet program_set, ProgramSet::Start(testbed, sized, sizes[side]));
    TRUCE_ASSIGN_OR_RETURN(const Bytes used, program_set.Bookkeeping());
    bookkeeping[side] = std::max(bookkeeping[side], used);
    TRUCE_RETURN_IF_ERROR(program_set.TimeOperations(scan, costs[side]));
    TRUCE_RETURN_IF_ERROR(program_set.Stop());
  }

  Section& section = report.sections.emplace_back(Section{"Median time of an operation"});
  for (const auto& [operation, times] : costs[0]) {
    Record& row = section.rows.emplace_back(Record{{"operation", "Operation", operation}});
    std::array<Summary, 2> summaries;
    for (const int side : {0, 1}) {
      const std::string key = side == 0 ? "few" : "many";
      const Summary& summary = summaries[side] = Summary::Of(costs[side][operation]);
      row.push_back({key + "_seconds", fmt::format("{} programs", sizes[side]), summary.median});
      row.push_back({key + "_min_seconds", "min", summary.min});
      row.push_back({key + "_max_seconds", "max", summary.max});
    }
    row.push_back({"ratio", "Ratio", RatioOf(summaries[1].median, summaries[0].median)});
  }
  report.settings.push_back({"bookkeeping_bytes", "", bookkeeping[1]});
  report.notes.push_back(fmt::format(
      "The daemon's overhead and the pagers take {} with {} programs, and {} with {}, which is "
      "{:.1f}% of the budget.",
      FormatSize(bookkeeping[0]), sizes[0], FormatSize(bookkeeping[1]), sizes[1],
      (bookkeeping[1] / options.memory).value * 100));
  return report;
}

}  // namespace truce
