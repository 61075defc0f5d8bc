#include "tools/bench/contest/ifs.h"

#include <absl/strings/str_join.h>

#include "base/unit_text.h"
#include "tools/bench/contest/job_loop.h"

namespace truce {
namespace {

constexpr const char* kSmallFile = "notes.txt";

// One entrant's rounds, with one job and one sleep.
struct IfsOutcome {
  Duration p99() const { return timeline.touches().Summarize().p99; }

  Timeline timeline;
  Timings saves;
  Timings wakes;  // A touch and the save after it.
  Timings job_runs;
  Bytes least_resident = Bytes(INT64_MAX);  // The program's RssAnon, as it woke.
};

std::string IfsTitle(const Entrant& entrant) {
  if (entrant.kind == Entrant::Kind::kOutside) return entrant.name() + ", with memory to spare";
  return entrant.name();
}

class Ifs {
 public:
  Ifs(const Testbed& testbed, const IfsOptions& options, Contest contest)
      : testbed_(testbed),
        options_(options),
        contest_(std::move(contest)),
        report_(contest_.NewReport("ifs")),
        steps_(std::ssize(options.jobs) *
               (1 + std::ssize(options.sleeps) * contest_.turns() * (options.touches + 1))) {}

  absl::StatusOr<Report> Run() &&;

 private:
  // Writes the job's input, and times the job with all the memory to itself.
  absl::Status Prepare(const std::string& job);
  absl::Status Compare(Duration sleep);
  absl::Status RunOnce(const Entrant& entrant, const Arena& arena, Duration sleep,
                       IfsOutcome& outcome);
  Record RowOf(size_t index, Duration sleep, const std::vector<IfsOutcome>& outcomes) const;
  std::string Conclusion(size_t index, const std::vector<IfsOutcome>& outcomes) const;
  void Draw(const std::string& cell, const std::vector<IfsOutcome>& outcomes);

  const Testbed& testbed_;
  const IfsOptions& options_;
  Contest contest_;
  Report report_;
  Steps steps_;
  // Of the current job.
  std::string job_name_;
  std::optional<FileJob> job_;
  Bytes input_;
  Duration job_alone_{};
};

absl::Status Ifs::Prepare(const std::string& job) {
  job_name_ = job;
  steps_.Begin("Writing the input, and running " + job + " alone");
  TRUCE_ASSIGN_OR_RETURN(const FileJob::Kind kind, FileJob::ParseKind(job));
  input_ = options_.input.value_or(FileJob::SuitableInput(kind, options_.contest.memory));
  TRUCE_RETURN_IF_ERROR(contest_.CreateInputs([&](const std::filesystem::path& directory) {
    TRUCE_ASSIGN_OR_RETURN(
        job_, FileJob::Prepare(kind, directory, input_, testbed_.interactive_program()));
    return WriteLines(directory / kSmallFile, KiB(4)).status();
  }));
  const bool only_linux = contest_.entrants().front().is_linux();
  TRUCE_ASSIGN_OR_RETURN(
      Arena arena, contest_.Enter({only_linux ? Entrant::Kind::kLinux : Entrant::Kind::kTruce}));
  const FileJob alone = job_->StartedWith(arena.ForJob());
  TRUCE_ASSIGN_OR_RETURN(job_alone_, alone.Run());
  TRUCE_RETURN_IF_ERROR(alone.CheckOutputIn(arena.directory()));
  return arena.Unmount();
}

absl::Status Ifs::RunOnce(const Entrant& entrant, const Arena& arena, Duration sleep,
                          IfsOutcome& outcome) {
  Timeline& timeline = outcome.timeline;
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options_.contest.heap));
  timeline.Enter(arena);
  JobLoop loop(*job_, arena, timeline, outcome.job_runs);
  for (int touch = 0; touch < options_.touches; ++touch) {
    timeline.Sleep(sleep);
    outcome.least_resident =
        std::min(outcome.least_resident, ProcessMemory(program.pid(), "RssAnon"));
    TRUCE_ASSIGN_OR_RETURN(const Duration touched, timeline.Touch(program));
    TRUCE_ASSIGN_OR_RETURN(const Duration saved, program.Save(arena.directory() / kSmallFile));
    outcome.saves.Add(timeline.Now(), saved);
    outcome.wakes.Add(timeline.Now(), touched + saved);
    steps_.Next();
  }
  TRUCE_RETURN_IF_ERROR(loop.Stop());
  TRUCE_RETURN_IF_ERROR(timeline.Leave());
  TRUCE_RETURN_IF_ERROR(job_->CheckOutputIn(arena.directory()));
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> counters, arena.Counters());
  if (entrant.kind == Entrant::Kind::kTruce && counters->processes == 0) {
    return Error("the interactive program ran, but \"truce run\" did not manage its memory");
  }
  return program.Finish();
}

absl::Status Ifs::Compare(Duration sleep) {
  const std::vector<Entrant>& entrants = contest_.entrants();
  const std::string cell = fmt::format("{}, sleeping {}", job_name_, FormatDuration(sleep));
  std::vector<IfsOutcome> outcomes(entrants.size());
  TRUCE_RETURN_IF_ERROR(contest_.TakeTurns(
      [&](const Entrant& entrant) { steps_.Begin(entrant.name() + ": " + cell); },
      [&](size_t i, Arena& arena) { return RunOnce(entrants[i], arena, sleep, outcomes[i]); }));

  Chart& headline = report_.charts.front();
  for (size_t i = 0; i < entrants.size(); ++i) {
    report_.sections[i].rows.push_back(RowOf(i, sleep, outcomes));
    headline.series[i].points.push_back(
        {ToSeconds(outcomes[i].p99()), static_cast<double>(headline.groups.size())});
    if (const std::string conclusion = Conclusion(i, outcomes); !conclusion.empty()) {
      report_.notes.push_back(fmt::format("{}; {}: {}.", entrants[i].name(), cell, conclusion));
    }
  }
  headline.groups.push_back(job_name_ +
                            (options_.sleeps.size() > 1 ? ", " + FormatDuration(sleep) : ""));
  Draw(cell, outcomes);
  return absl::OkStatus();
}

Record Ifs::RowOf(size_t index, Duration sleep, const std::vector<IfsOutcome>& outcomes) const {
  const Entrant& entrant = contest_.entrants()[index];
  const IfsOutcome& outcome = outcomes[index];
  const Timings& touches = outcome.timeline.touches();
  const Summary job = outcome.job_runs.Summarize();
  Field to_outside = {"response_ratio", ""};
  if (const auto outside = contest_.Find(Entrant::Kind::kOutside)) {
    to_outside.value = RatioOf(touches.Summarize().median,
                               outcomes[*outside].timeline.touches().Summarize().median);
  }
  return Joined({entrant.Identity(""),
                 {{"managed", "", entrant.kind == Entrant::Kind::kTruce},
                  {"job", "Job", job_name_},
                  {"input_bytes", "", input_},
                  {"sleep_seconds", "Sleep", sleep},
                  {"touches", "", touches.count()},
                  to_outside},
                 touches.Fields("response", "Touch"),
                 outcome.saves.Fields("save", "Save"),
                 outcome.wakes.Fields("wake", ""),
                 {{"job_seconds", "Job time", job.mean},
                  {"job_ratio", "", RatioOf(job.mean, job_alone_)},
                  {"job_alone_seconds", "", job_alone_},
                  {"job_runs", "", outcome.job_runs.count()},
                  {"least_resident_bytes", "", outcome.least_resident}},
                 outcome.job_runs.Fields("job", ""),
                 outcome.timeline.PagingFields(),
                 outcome.timeline.CacheFields()});
}

std::string Ifs::Conclusion(size_t index, const std::vector<IfsOutcome>& outcomes) const {
  if (contest_.entrants()[index].kind != Entrant::Kind::kTruce) return "";
  const IfsOutcome& ours = outcomes[index];
  std::vector<std::string> clauses;
  if (const auto outside = contest_.Find(Entrant::Kind::kOutside)) {
    clauses.push_back(fmt::format("a touch takes {} as long as outside truce run",
                                  Times(ours.timeline.touches().Summarize().median,
                                        outcomes[*outside].timeline.touches().Summarize().median)));
  }
  if (const auto plain = contest_.Find(Entrant::Kind::kLinux)) {
    clauses.push_back(
        fmt::format("its p99 is {} Linux default's", Times(ours.p99(), outcomes[*plain].p99())));
  }
  if (const auto index_of_capped = contest_.Find(Entrant::Kind::kCapped)) {
    const IfsOutcome& capped = outcomes[*index_of_capped];
    clauses.push_back(fmt::format(
        "its p99 is {} capped Linux's, and the job's time {}", Times(ours.p99(), capped.p99()),
        Times(ours.job_runs.Summarize().mean, capped.job_runs.Summarize().mean)));
  }
  return absl::StrJoin(clauses, "; ");
}

void Ifs::Draw(const std::string& cell, const std::vector<IfsOutcome>& outcomes) {
  const std::vector<Entrant>& entrants = contest_.entrants();
  Chart over_time = TimelineChart("Each touch beside " + cell, "Touch");
  Chart percentiles = PercentileChart("Percentiles of touches beside " + cell, "Touch");
  for (size_t i = 0; i < entrants.size(); ++i) {
    over_time.series.push_back(outcomes[i].timeline.touches().OverTime(entrants[i].name()));
    percentiles.series.push_back(outcomes[i].timeline.touches().Percentiles(entrants[i].name()));
  }
  report_.charts.insert(report_.charts.end(), {over_time, percentiles});
  for (size_t i = 0; i < entrants.size(); ++i) {
    report_.charts.push_back(outcomes[i].timeline.MemoryChart(entrants[i].name() + ": " + cell));
  }
}

absl::StatusOr<Report> Ifs::Run() && {
  Chart& headline = report_.charts.emplace_back(Chart{
      .title = fmt::format("Time to touch a heap of {} beside a file job, in {} of memory",
                           FormatSize(options_.contest.heap), FormatSize(options_.contest.memory)),
      .kind = Chart::Kind::kBars,
      .x = {"p99, on a logarithmic scale", Axis::Unit::kSeconds, Axis::Scale::kLogarithmic}});
  for (const Entrant& entrant : contest_.entrants()) {
    report_.sections.push_back({IfsTitle(entrant)});
    headline.series.push_back({entrant.name()});
  }
  for (const std::string& job : options_.jobs) {
    TRUCE_RETURN_IF_ERROR(Prepare(job));
    for (const Duration sleep : options_.sleeps) TRUCE_RETURN_IF_ERROR(Compare(sleep));
  }
  report_.settings.push_back({"touches", "touches", int64_t{options_.touches}});
  report_.settings.push_back({"job", "", absl::StrJoin(options_.jobs, ",")});
  if (options_.jobs.size() == 1) {
    report_.settings.push_back({"input_bytes", "input", input_});
    report_.settings.push_back({"job_alone_seconds", "job alone", job_alone_});
  }
  report_.notes.emplace_back("Every byte of the heap and of the job's output was right.");
  return std::move(report_);
}

}  // namespace

absl::StatusOr<Report> RunIfs(const Testbed& testbed, const IfsOptions& options) {
  Bytes largest_input;
  for (const std::string& job : options.jobs) {
    TRUCE_ASSIGN_OR_RETURN(const FileJob::Kind kind, FileJob::ParseKind(job));
    largest_input =
        std::max(largest_input,
                 options.input.value_or(FileJob::SuitableInput(kind, options.contest.memory)));
  }
  std::vector<Entrant> own = {{Entrant::Kind::kOutside}};
  for (const Duration penalty : options.penalties) own.push_back({.penalty = penalty});
  TRUCE_ASSIGN_OR_RETURN(Contest contest,
                         Contest::Open(testbed, options.contest, own, largest_input * 3));
  return Ifs(testbed, options, std::move(contest)).Run();
}

}  // namespace truce
