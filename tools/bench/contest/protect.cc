#include "tools/bench/contest/protect.h"

#include <future>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/contest/job_loop.h"
#include "tools/bench/harness/kernel_view.h"

namespace truce {
namespace {

constexpr Duration kGrowthLasts = std::chrono::milliseconds(500);

// One entrant's rounds beside one job.
struct ProtectOutcome {
  Timeline timeline;
  Timings first_touches;  // Of each burst.
  Timings growths;
  Timings job_runs;
  int64_t major_faults = 0;
};

// After `delay`, starts a program that fills a heap of `size`. Returns how long the filling took.
absl::StatusOr<Duration> GrowAtOnce(const Arena& arena, Bytes size, Duration delay) {
  std::this_thread::sleep_for(delay);
  const Instant start = SystemClock().Now();
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(size));
  const Duration took = SystemClock().Now() - start;
  std::this_thread::sleep_for(kGrowthLasts);
  TRUCE_RETURN_IF_ERROR(program.Finish());
  return took;
}

class Protect {
 public:
  Protect(const Testbed& testbed, const ProtectOptions& options, Contest contest)
      : testbed_(testbed),
        options_(options),
        contest_(std::move(contest)),
        report_(contest_.NewReport("protect")),
        steps_(std::ssize(options.jobs) * (1 + contest_.turns())) {}

  absl::StatusOr<Report> Run() &&;

 private:
  absl::Status Compare(const std::string& job_name);
  absl::Status RunOnce(const FileJob& job, Arena& arena, ProtectOutcome& outcome) const;
  absl::Status Burst(int number, const Arena& arena, InteractiveProgram& program,
                     ProtectOutcome& outcome) const;
  Record RowOf(size_t index, const std::vector<ProtectOutcome>& outcomes) const;
  void Draw(const std::string& job_name, const std::vector<ProtectOutcome>& outcomes);

  const Testbed& testbed_;
  const ProtectOptions& options_;
  Contest contest_;
  Report report_;
  Steps steps_;
};

absl::Status Protect::Burst(int number, const Arena& arena, InteractiveProgram& program,
                            ProtectOutcome& outcome) const {
  Timeline& timeline = outcome.timeline;
  const Duration pause = options_.bursts.pause;
  std::future<absl::StatusOr<Duration>> growth;
  if (options_.growth) {
    // Alternate between growing while the heap is idle, and just as it is touched again.
    const Duration delay = number % 2 == 0 ? pause * 3 / 4 : pause;
    growth = std::async(std::launch::async, GrowAtOnce, std::cref(arena), *options_.growth, delay);
  }
  const Instant deadline = SystemClock().Now() + pause + Bursts::kLongest;
  for (int action = 0; action < options_.bursts.actions && SystemClock().Now() < deadline;
       ++action) {
    timeline.Sleep(action == 0 ? pause : Bursts::kBetweenActions);
    TRUCE_ASSIGN_OR_RETURN(const Duration took, timeline.Touch(program));
    if (action == 0) outcome.first_touches.Add(timeline.Now(), took);
  }
  if (growth.valid()) {
    TRUCE_ASSIGN_OR_RETURN(const Duration took, growth.get());
    outcome.growths.Add(timeline.Now(), took);
  }
  return absl::OkStatus();
}

absl::Status Protect::RunOnce(const FileJob& job, Arena& arena, ProtectOutcome& outcome) const {
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options_.contest.heap));
  const int64_t faults_before = MajorFaults(program.pid());
  TRUCE_RETURN_IF_ERROR(arena.Mount());
  TRUCE_RETURN_IF_ERROR(arena.Adopt({program.pid()}));
  outcome.timeline.Enter(arena);
  JobLoop loop(job, arena, outcome.timeline, outcome.job_runs);
  for (int burst = 0; burst < options_.bursts.count; ++burst) {
    TRUCE_RETURN_IF_ERROR(Burst(burst, arena, program, outcome));
  }
  outcome.major_faults += MajorFaults(program.pid()) - faults_before;
  TRUCE_RETURN_IF_ERROR(loop.Stop());
  TRUCE_RETURN_IF_ERROR(outcome.timeline.Leave());
  TRUCE_RETURN_IF_ERROR(program.Finish());
  TRUCE_RETURN_IF_ERROR(arena.Unmount());
  return job.CheckOutputIn(testbed_.native_path());
}

Record Protect::RowOf(size_t index, const std::vector<ProtectOutcome>& outcomes) const {
  const ProtectOutcome& outcome = outcomes[index];
  const Timings& touches = outcome.timeline.touches();
  const Duration job_time = outcome.job_runs.Summarize().mean;
  const auto capped = contest_.Find(Entrant::Kind::kCapped);
  Field touch_ratio = {"p99_to_capped", capped ? "p99 to cap" : ""};
  Field job_ratio = {"job_to_capped", capped ? "to cap" : ""};
  if (capped) {
    const ProtectOutcome& other = outcomes[*capped];
    touch_ratio.value = RatioOf(touches.Summarize().p99, other.timeline.touches().Summarize().p99);
    job_ratio.value = RatioOf(job_time, other.job_runs.Summarize().mean);
  }
  Field growth = {"growth_max_seconds", options_.growth ? "Growth" : ""};
  if (options_.growth) growth.value = outcome.growths.Summarize().max;
  const Paging& paging = outcome.timeline.paging();
  const int64_t runs = outcome.job_runs.count();
  return Joined({contest_.entrants()[index].Identity("Contender"),
                 {{"touches", "Touches", touches.count()}},
                 touches.Fields("response", "Touch"),
                 outcome.first_touches.Fields("wake", ""),
                 {touch_ratio,
                  {"major_faults", "Major faults", outcome.major_faults},
                  growth,
                  {"job_seconds", "Job", job_time},
                  job_ratio,
                  {"job_runs", "", runs},
                  {"disk_read_bytes", "Read", paging.disk_read / runs},
                  {"disk_written_bytes", "Written", paging.disk_written / runs},
                  {"page_ins", "", paging.ins},
                  {"page_outs", "", paging.outs}}});
}

void Protect::Draw(const std::string& job_name, const std::vector<ProtectOutcome>& outcomes) {
  const std::vector<Entrant>& entrants = contest_.entrants();
  Chart over_time = TimelineChart("Each touch beside " + job_name, "Touch");
  Chart& headline = report_.charts.front();
  for (size_t i = 0; i < entrants.size(); ++i) {
    const Timings& touches = outcomes[i].timeline.touches();
    headline.series[i].points.push_back(
        {ToSeconds(touches.Summarize().p99), static_cast<double>(headline.groups.size())});
    over_time.series.push_back(touches.OverTime(entrants[i].name()));
  }
  headline.groups.push_back(job_name);
  report_.charts.push_back(over_time);
  for (size_t i = 0; i < entrants.size(); ++i) {
    report_.charts.push_back(
        outcomes[i].timeline.MemoryChart(entrants[i].name() + ": " + job_name));
  }
}

absl::Status Protect::Compare(const std::string& job_name) {
  steps_.Begin("Writing the input of " + job_name);
  TRUCE_ASSIGN_OR_RETURN(const FileJob::Kind kind, FileJob::ParseKind(job_name));
  const Bytes input =
      options_.input.value_or(FileJob::SuitableInput(kind, options_.contest.memory));
  TRUCE_ASSIGN_OR_RETURN(const std::string reader, testbed_.PublicCopyOf("truce-interactive"));
  TRUCE_ASSIGN_OR_RETURN(const FileJob job,
                         FileJob::Prepare(kind, testbed_.native_path(), input, reader));
  std::vector<ProtectOutcome> outcomes(contest_.entrants().size());
  TRUCE_RETURN_IF_ERROR(contest_.TakeTurns(
      [&](const Entrant& entrant) { steps_.Begin(entrant.name() + ": " + job_name); },
      [&](size_t i, Arena& arena) { return RunOnce(job, arena, outcomes[i]); },
      Contest::Mounting::kByTheRun));

  Section& table = report_.sections.emplace_back(
      Section{fmt::format("Touching the heap beside {} on {}", job_name, FormatSize(input))});
  for (size_t i = 0; i < outcomes.size(); ++i) {
    table.rows.push_back(
        Joined({{{"job", "", job_name}, {"input_bytes", "", input}}, RowOf(i, outcomes)}));
  }
  Draw(job_name, outcomes);
  return absl::OkStatus();
}

absl::StatusOr<Report> Protect::Run() && {
  Chart& headline = report_.charts.emplace_back(Chart{
      .title = fmt::format("Time to touch a heap of {} beside a file job, in {} of memory",
                           FormatSize(options_.contest.heap), FormatSize(options_.contest.memory)),
      .kind = Chart::Kind::kBars,
      .x = {"p99, on a logarithmic scale", Axis::Unit::kSeconds, Axis::Scale::kLogarithmic}});
  for (const Entrant& entrant : contest_.entrants()) headline.series.push_back({entrant.name()});
  for (const std::string& job : options_.jobs) TRUCE_RETURN_IF_ERROR(Compare(job));
  report_.settings = Joined({report_.settings, options_.bursts.Settings()});
  if (options_.growth) report_.settings.push_back({"growth_bytes", "growth", *options_.growth});
  report_.notes.emplace_back(
      "Job is the mean time of one run. Read and Written are the machine's disk traffic for each "
      "run, swap included.");
  report_.notes.emplace_back(
      "A burst ends after 4 s, so a contender that stalls makes fewer touches.");
  report_.notes.emplace_back("Every byte of the heap and of the job's output was right.");
  return std::move(report_);
}

}  // namespace

absl::StatusOr<Report> RunProtect(const Testbed& testbed, ProtectOptions options) {
  ContestOptions& rules = options.contest;
  const Bytes programs = rules.heap + options.growth.value_or(Bytes(0));
  if (programs >= rules.memory) {
    return Error("programs of {} leave nothing of {}; give more --memory", FormatSize(programs),
                 FormatSize(rules.memory));
  }
  // The best cap leaves room for the growth.
  if (!rules.cap) rules.cap = CapBeside(programs, rules.memory);
  Bytes largest_input;
  for (const std::string& job : options.jobs) {
    TRUCE_ASSIGN_OR_RETURN(const FileJob::Kind kind, FileJob::ParseKind(job));
    largest_input =
        std::max(largest_input, options.input.value_or(FileJob::SuitableInput(kind, rules.memory)));
  }
  using enum Entrant::Kind;
  TRUCE_ASSIGN_OR_RETURN(
      Contest contest,
      Contest::Open(testbed, rules, {{kAutomatic}, {kUnprivileged}, {kAdopted, options.penalty}},
                    largest_input * 3));
  return Protect(testbed, options, std::move(contest)).Run();
}

}  // namespace truce
