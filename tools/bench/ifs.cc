#include "tools/bench/ifs.h"

#include <atomic>
#include <future>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/file_job.h"
#include "tools/bench/interactive.h"
#include "tools/text/terminal.h"
#include "vmarb/core/arbiter.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr Duration kBetweenSamples = 100ms;

// One way to run the interactive program.
struct Contender {
  std::string title;
  std::optional<Duration> penalty;  // None outside `truce run`.
};

struct Outcome {
  std::vector<Duration> touches;
  std::vector<Duration> job_runs;
  int64_t page_ins = 0;
  int64_t page_outs = 0;
  // From the first touch on.
  Bytes smallest_cache = Bytes(INT64_MAX);
  Bytes largest_cache;
  Bytes least_resident = Bytes(INT64_MAX);  // The program's RssAnon, as it woke.
};

// Runs a job over and over, on a thread of its own.
class JobLoop {
 public:
  explicit JobLoop(const FileJob& job)
      : result_(std::async(std::launch::async, [this, &job] { return Repeat(job); })) {}
  ~JobLoop() { stop_ = true; }

  // Waits for the end of the current run. Returns the time of each.
  absl::StatusOr<std::vector<Duration>> Finish() {
    stop_ = true;
    return result_.get();
  }

 private:
  absl::StatusOr<std::vector<Duration>> Repeat(const FileJob& job) const {
    std::vector<Duration> runs;
    do {
      TRUCE_ASSIGN_OR_RETURN(runs.emplace_back(), job.Run());
    } while (!stop_);
    return runs;
  }

  std::atomic<bool> stop_ = false;
  std::future<absl::StatusOr<std::vector<Duration>>> result_;
};

class Ifs {
 public:
  Ifs(const Testbed& testbed, const IfsOptions& options) : testbed_(testbed), options_(options) {}

  absl::StatusOr<Report> Run();

 private:
  std::vector<Contender> Contenders() const;
  // Writes the job's input, and times the job with the whole budget to itself.
  absl::Status Prepare(FileJob::Kind kind, Bytes input);
  absl::StatusOr<Outcome> Measure(const Contender& contender, Duration sleep);
  absl::Status TouchAtIntervals(InteractiveProgram& program, const ChildMount& mount,
                                Duration sleep, Outcome& outcome);
  Record Row(const Contender& contender, Duration sleep, const Outcome& outcome,
             const Outcome& unmanaged) const;
  void Advance() { progress_.Show(static_cast<double>(steps_done_++) / steps_, activity_); }

  const Testbed& testbed_;
  const IfsOptions& options_;
  std::optional<FileJob> job_;
  Duration job_alone_{};
  ProgressBar progress_;
  std::string activity_;
  double steps_ = 1;
  int steps_done_ = 0;
};

std::vector<Contender> Ifs::Contenders() const {
  std::vector<Contender> contenders = {{"Outside truce run, with memory to spare"}};
  for (const Duration penalty : options_.penalties) {
    contenders.push_back({penalty == 0s
                              ? "No penalty (Nelson's Table 3)"
                              : "Penalty " + FormatDuration(penalty) + " (Nelson's Table 4)",
                          penalty});
  }
  return contenders;
}

absl::Status Ifs::Prepare(FileJob::Kind kind, Bytes input) {
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed_.Mount(options_.memory, kDefaultPenalty));
  // Better to learn now than after the first runs that programs cannot be managed here.
  TRUCE_RETURN_IF_ERROR(OutputOf(testbed_.Managed({"true"}), 1min).status());
  activity_ = "Writing the input";
  Advance();
  TRUCE_ASSIGN_OR_RETURN(job_, FileJob::Prepare(kind, mount.path(), input));
  TRUCE_RETURN_IF_ERROR(mount.client().Sync());
  activity_ = options_.job + " alone";
  Advance();
  TRUCE_ASSIGN_OR_RETURN(job_alone_, job_->Run());
  TRUCE_RETURN_IF_ERROR(job_->CheckOutput());
  return mount.Stop();
}

absl::StatusOr<Outcome> Ifs::Measure(const Contender& contender, Duration sleep) {
  activity_ = fmt::format("{}, sleeping {}", contender.title, FormatDuration(sleep));
  Advance();
  TRUCE_ASSIGN_OR_RETURN(
      ChildMount mount,
      testbed_.Mount(options_.memory, contender.penalty.value_or(kDefaultPenalty)));
  Argv command = {testbed_.interactive_program()};
  if (contender.penalty) command = testbed_.Managed(command);
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program,
                         InteractiveProgram::Start(command, options_.heap));
  Outcome outcome;
  JobLoop loop(*job_);
  TRUCE_RETURN_IF_ERROR(TouchAtIntervals(program, mount, sleep, outcome));
  TRUCE_ASSIGN_OR_RETURN(outcome.job_runs, loop.Finish());
  TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(mount));
  if (contender.penalty && counters.processes == 0) {
    return Error("the interactive program ran, but \"truce run\" did not manage its memory");
  }
  outcome.page_ins = counters.page_ins;
  outcome.page_outs = counters.page_outs;
  TRUCE_RETURN_IF_ERROR(program.Finish());
  TRUCE_RETURN_IF_ERROR(job_->CheckOutput());
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return outcome;
}

absl::Status Ifs::TouchAtIntervals(InteractiveProgram& program, const ChildMount& mount,
                                   Duration sleep, Outcome& outcome) {
  absl::Status sampling;
  const auto sample = [&] {
    const absl::StatusOr<PoolCounters> counters = PoolCounters::Of(mount);
    sampling.Update(counters.status());
    if (!counters.ok()) return;
    outcome.smallest_cache = std::min(outcome.smallest_cache, counters->cache);
    outcome.largest_cache = std::max(outcome.largest_cache, counters->cache);
  };
  for (int touch = 0; touch < options_.touches && sampling.ok(); ++touch) {
    const Instant wake = SystemClock().Now() + sleep;
    while (touch > 0 && SystemClock().Now() + kBetweenSamples * 2 < wake) {
      std::this_thread::sleep_for(kBetweenSamples);
      sample();
    }
    std::this_thread::sleep_until(wake);
    outcome.least_resident =
        std::min(outcome.least_resident, ProcessMemory(program.pid(), "RssAnon"));
    TRUCE_ASSIGN_OR_RETURN(outcome.touches.emplace_back(), program.Touch(sample));
    sample();
    Advance();
  }
  return sampling;
}

Record Ifs::Row(const Contender& contender, Duration sleep, const Outcome& outcome,
                const Outcome& unmanaged) const {
  const Summary response = Summary::Of(outcome.touches);
  const Duration job = Summary::Of(outcome.job_runs).mean;
  Field penalty = {"penalty_seconds", ""};
  if (contender.penalty) penalty.value = *contender.penalty;
  return {
      {"managed", "", contender.penalty.has_value()},
      penalty,
      {"sleep_seconds", "Sleep", sleep},
      {"response_min_seconds", "Touch min", response.min},
      {"response_median_seconds", "median", response.median},
      {"response_mean_seconds", "", response.mean},
      {"response_max_seconds", "max", response.max},
      {"response_ratio", "", RatioOf(response.median, Summary::Of(unmanaged.touches).median)},
      {"job_seconds", options_.job + " time", job},
      {"job_ratio", "to alone", RatioOf(job, job_alone_)},
      {"job_runs", "", std::ssize(outcome.job_runs)},
      {"page_ins", "Page-ins", outcome.page_ins},
      {"page_outs", "outs", outcome.page_outs},
      {"cache_min_bytes", "Cache min", outcome.smallest_cache},
      {"cache_max_bytes", "max", outcome.largest_cache},
      {"least_resident_bytes", "", outcome.least_resident},

  };
}

absl::StatusOr<Report> Ifs::Run() {
  TRUCE_ASSIGN_OR_RETURN(const FileJob::Kind kind, FileJob::ParseKind(options_.job));
  const Bytes input = options_.input.value_or(FileJob::SuitableInput(kind, options_.memory));
  TRUCE_RETURN_IF_ERROR(testbed_.Reserve(input * 3 + options_.heap));
  const std::vector<Contender> contenders = Contenders();
  steps_ =
      2 + static_cast<double>(contenders.size() * options_.sleeps.size()) * (options_.touches + 1);
  TRUCE_RETURN_IF_ERROR(Prepare(kind, input));

  Report report = {.benchmark = "ifs",
                   .settings = {{"memory_bytes", "Budget", options_.memory},
                                {"heap_bytes", "heap", options_.heap},
                                {"store", "store", testbed_.store()},
                                {"job", "job", options_.job},
                                {"input_bytes", "input", input},
                                {"job_alone_seconds", "alone", job_alone_},
                                {"touches", "touches", int64_t{options_.touches}}}};
  for (const Contender& contender : contenders) report.sections.push_back({contender.title});
  for (const Duration sleep : options_.sleeps) {
    std::vector<Outcome> outcomes;
    for (size_t i = 0; i < contenders.size(); ++i) {
      TRUCE_ASSIGN_OR_RETURN(outcomes.emplace_back(), Measure(contenders[i], sleep));
      report.sections[i].rows.push_back(Row(contenders[i], sleep, outcomes[i], outcomes[0]));
      if (i == 0) continue;
      const Duration median = Summary::Of(outcomes[i].touches).median;
      report.notes.push_back(fmt::format(
          "At penalty {} and sleep {}, a touch takes {:.1f} times as long as outside truce run.",
          FormatDuration(*contenders[i].penalty), FormatDuration(sleep),
          RatioOf(median, Summary::Of(outcomes[0].touches).median).value));
    }
  }
  report.notes.emplace_back("Every byte of the heap and of the job's output was right.");
  return report;
}

}  // namespace

absl::StatusOr<Report> RunIfs(const Testbed& testbed, const IfsOptions& options) {
  return Ifs(testbed, options).Run();
}

}  // namespace truce
