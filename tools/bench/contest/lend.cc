#include "tools/bench/contest/lend.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "base/clock.h"
#include "tools/bench/contest/job_loop.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/workloads/static_program.h"

namespace truce {
namespace {

constexpr Duration kPastThePenalty = std::chrono::seconds(1);

struct IdleOutcome {
  Record Fields() const {
    return {{"least_resident_share", "Idle heap left", Share{least_resident_share}},
            {"wake_seconds", "Wake", timeline.touches().Summarize().max},
            {"major_faults", "Major faults", major_faults}};
  }

  // Records how much of the program's heap is still resident, out of the initial size `at_first`.
  // Then wakes the program, and ends it.
  absl::Status Wake(InteractiveProgram& program, Bytes at_first) {
    least_resident_share =
        std::min(least_resident_share, (ProcessMemory(program.pid(), "RssAnon") / at_first).value);
    const int64_t faults_before = MajorFaults(program.pid());
    TRUCE_RETURN_IF_ERROR(timeline.Touch(program).status());
    major_faults += MajorFaults(program.pid()) - faults_before;
    TRUCE_RETURN_IF_ERROR(timeline.Leave());
    return program.Finish();
  }

  Timeline timeline;
  Timings job_runs;
  double least_resident_share = 1;
  int64_t major_faults = 0;
};

struct BusyOutcome {
  Timings touches;
  int64_t major_faults = 0;
};

struct LendOutcome {
  IdleOutcome idle;
  std::array<BusyOutcome, 2> busy;  // The adopted program, and the other.
};

Bytes BusyHeap(const LendOptions& options) { return options.contest.memory / 8; }

absl::Status LendOnce(const LendOptions& options, Duration time, const std::string& static_program,
                      const FileJob& job, Arena& arena, LendOutcome& outcome) {
  TRUCE_ASSIGN_OR_RETURN(
      InteractiveProgram idle,
      InteractiveProgram::Start({static_program}, options.contest.heap, arena.ForProgram()));
  const Bytes idle_heap = ProcessMemory(idle.pid(), "RssAnon");
  std::vector<InteractiveProgram> busy;
  for (BusyOutcome& result : outcome.busy) {
    TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(BusyHeap(options)));
    result.major_faults -= MajorFaults(program.pid());
    busy.push_back(std::move(program));
  }
  TRUCE_RETURN_IF_ERROR(arena.Mount());
  TRUCE_RETURN_IF_ERROR(arena.Adopt({idle.pid(), busy.front().pid()}));

  Timeline& timeline = outcome.idle.timeline;
  timeline.Enter(arena);
  JobLoop loop(job, arena, timeline, outcome.idle.job_runs);
  const Duration end = timeline.Now() + time;
  do {
    for (size_t i = 0; i < busy.size(); ++i) {
      timeline.Sleep(Bursts::kBetweenActions);
      TRUCE_ASSIGN_OR_RETURN(const Duration took, busy[i].Touch());
      outcome.busy[i].touches.Add(timeline.Now(), took);
    }
    if (outcome.busy.front().touches.count() % 4 == 0) timeline.Watch();
  } while (timeline.Now() < end);
  for (size_t i = 0; i < busy.size(); ++i)
    outcome.busy[i].major_faults += MajorFaults(busy[i].pid());
  TRUCE_RETURN_IF_ERROR(loop.Stop());
  TRUCE_RETURN_IF_ERROR(outcome.idle.Wake(idle, idle_heap));
  for (InteractiveProgram& program : busy) TRUCE_RETURN_IF_ERROR(program.Finish());
  return absl::OkStatus();
}

void DescribeLending(const Entrant& entrant, const FileJob& job, const LendOutcome& outcome,
                     Report& report) {
  const double reads_a_second =
      static_cast<double>(job.random_reads()) / ToSeconds(outcome.idle.job_runs.Summarize().mean);
  report.sections[0].rows.push_back(
      Joined({entrant.Identity("Contender"),
              {{"program", "", std::string("idle")}},
              outcome.idle.Fields(),
              {{"reads_a_second", "Job's reads/s", int64_t{std::llround(reads_a_second)}}}}));
  const Duration yardstick = outcome.busy.back().touches.Summarize().p99;
  for (size_t i = 0; i < outcome.busy.size(); ++i) {
    const auto& [touches, major_faults] = outcome.busy[i];
    report.sections[1].rows.push_back(
        Joined({entrant.Identity("Contender"),
                {{"program", "Program", std::string(i == 0 ? "busy" : "busy, never adopted")},
                 {"touches", "Touches", touches.count()}},
                touches.Fields("response", "Touch"),
                {{"p99_to_unadopted", "p99 ratio", RatioOf(touches.Summarize().p99, yardstick)},
                 {"major_faults", "Major faults", major_faults}}}));
  }
  report.charts.push_back(outcome.idle.timeline.MemoryChart(entrant.name()));
}

absl::StatusOr<std::string> Md5OfInput(const SpawnOptions& spawn) {
  return OutputOf({"md5sum", FileJob::kInput}, std::chrono::hours(1), spawn);
}

absl::Status OnePassOnce(const LendOptions& options, const std::string& checksum,
                         const Arena& arena, IdleOutcome& outcome) {
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options.contest.heap));
  const Bytes heap = ProcessMemory(program.pid(), "RssAnon");
  TRUCE_RETURN_IF_ERROR(arena.Adopt({program.pid()}));
  outcome.timeline.Enter(arena);
  outcome.timeline.Sleep(options.penalty + kPastThePenalty);
  const auto scan = [&]() -> absl::StatusOr<Duration> {
    const Instant start = SystemClock().Now();
    TRUCE_ASSIGN_OR_RETURN(const std::string found, Md5OfInput(arena.ForJob()));
    if (found != checksum) return Error("md5sum gave a wrong checksum");
    return SystemClock().Now() - start;
  };
  TRUCE_RETURN_IF_ERROR(JobLoop(scan, outcome.timeline, outcome.job_runs).Stop());
  return outcome.Wake(program, heap);
}

}  // namespace

absl::StatusOr<Report> RunLend(const Testbed& testbed, const LendOptions& options, Duration time) {
  ContestOptions rules = options.contest;
  if (!rules.cap) rules.cap = CapBeside(rules.heap + BusyHeap(options) * 2, rules.memory);
  // The file just fits in what the busy programs leave, so the idle one has to lend its heap.
  const Bytes input = rules.memory * 6 / 10;
  TRUCE_ASSIGN_OR_RETURN(
      Contest contest,
      Contest::Open(testbed, rules, {{Entrant::Kind::kAdopted, options.penalty}}, input));
  Steps steps(contest.turns() + 1);
  steps.Begin("Writing the input");
  TRUCE_ASSIGN_OR_RETURN(const std::string static_program,
                         BuildStaticProgram(testbed.scratch().path()));
  TRUCE_ASSIGN_OR_RETURN(const FileJob job,
                         FileJob::Prepare(FileJob::Kind::kRandomPages, testbed.native_path(), input,
                                          testbed.interactive_program()));
  std::vector<LendOutcome> outcomes(contest.entrants().size());
  TRUCE_RETURN_IF_ERROR(
      contest.TakeTurns([&](const Entrant& entrant) { steps.Begin(entrant.name()); },
                        [&](size_t i, Arena& arena) {
                          return LendOnce(options, time, static_program, job, arena, outcomes[i]);
                        },
                        Contest::Mounting::kByTheRun));

  Report report = contest.NewReport("lend");
  report.settings = Joined({report.settings,
                            {{"busy_heap_bytes", "busy heaps", BusyHeap(options)},
                             {"input_bytes", "file", input},
                             {"time_seconds", "job runs for", time}}});
  report.sections = {{"An idle static program, after a job has read its file again and again"},
                     {"Two busy programs beside them"}};
  for (size_t i = 0; i < outcomes.size(); ++i) {
    DescribeLending(contest.entrants()[i], job, outcomes[i], report);
  }
  report.notes.emplace_back("Every byte of the three heaps was right.");
  return report;
}

absl::StatusOr<Report> RunOnePass(const Testbed& testbed, const LendOptions& options, int times) {
  const Bytes input = options.contest.memory * times;
  using enum Entrant::Kind;
  TRUCE_ASSIGN_OR_RETURN(
      Contest contest,
      Contest::Open(testbed, options.contest,
                    {{kAdopted, options.penalty}, {kTruce, options.penalty}}, input));
  Steps steps(contest.turns() + 1);
  steps.Begin("Writing the input");
  TRUCE_RETURN_IF_ERROR(WriteLines(testbed.native_path() / FileJob::kInput, input).status());
  TRUCE_ASSIGN_OR_RETURN(const std::string checksum,
                         Md5OfInput({.directory = testbed.native_path()}));
  std::vector<IdleOutcome> outcomes(contest.entrants().size());
  TRUCE_RETURN_IF_ERROR(contest.TakeTurns(
      [&](const Entrant& entrant) { steps.Begin(entrant.name()); },
      [&](size_t i, Arena& arena) { return OnePassOnce(options, checksum, arena, outcomes[i]); }));

  Report report = contest.NewReport("one-pass");
  report.settings.push_back({"input_bytes", "file", input});
  report.sections = {{"A program that is idle past the penalty, after one pass of md5sum"}};
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const Entrant& entrant = contest.entrants()[i];
    report.sections[0].rows.push_back(
        Joined({entrant.Identity("Contender"),
                outcomes[i].Fields(),
                {{"job_seconds", "md5sum", outcomes[i].job_runs.Summarize().mean}}}));
    report.charts.push_back(outcomes[i].timeline.MemoryChart(entrant.name()));
  }
  report.notes.emplace_back("Every byte of the heap was right, as was the file's checksum.");
  return report;
}

}  // namespace truce
