#include "tools/bench/contest/elastic.h"

#include <cmath>

#include "base/unit_text.h"
#include "tools/bench/contest/job_loop.h"

namespace truce {
namespace {

struct ElasticOutcome {
  Timeline timeline;
  Timings job_runs;
  Bytes least_resident = Bytes(INT64_MAX);
};

// The program falls asleep as the job starts, so the wait for the penalty counts against Truce.
absl::Status IdleBesideJob(const FileJob& job, const Arena& arena, const ElasticOptions& options,
                           ElasticOutcome& outcome) {
  Timeline& timeline = outcome.timeline;
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options.contest.heap));
  TRUCE_RETURN_IF_ERROR(arena.Adopt({program.pid()}));
  timeline.Enter(arena);
  JobLoop loop(job, arena, timeline, outcome.job_runs);
  timeline.Sleep(options.time);
  TRUCE_RETURN_IF_ERROR(loop.Stop());
  outcome.least_resident =
      std::min(outcome.least_resident, ProcessMemory(program.pid(), "RssAnon"));
  TRUCE_RETURN_IF_ERROR(timeline.Touch(program).status());
  TRUCE_RETURN_IF_ERROR(timeline.Leave());
  return program.Finish();
}

}  // namespace

absl::StatusOr<Report> RunElastic(const Testbed& testbed, const ElasticOptions& options) {
  const Bytes input = options.contest.memory * 7 / 10;
  std::vector<Entrant> own = {{Entrant::Kind::kTruce, options.penalty}};
  // The kernel pages only to swap, which the comparison with Linux sets up.
  if (options.contest.with_linux) own.push_back({Entrant::Kind::kAdopted, options.penalty});
  TRUCE_ASSIGN_OR_RETURN(Contest contest, Contest::Open(testbed, options.contest, own, input));
  const std::vector<Entrant>& entrants = contest.entrants();
  Steps steps(contest.turns() + 1);
  steps.Begin("Writing the input");
  std::optional<FileJob> job;
  TRUCE_RETURN_IF_ERROR(contest.CreateInputs([&](const std::filesystem::path& directory) {
    TRUCE_ASSIGN_OR_RETURN(job, FileJob::Prepare(FileJob::Kind::kRandomPages, directory, input,
                                                 testbed.interactive_program()));
    return absl::OkStatus();
  }));
  std::vector<ElasticOutcome> outcomes(entrants.size());
  TRUCE_RETURN_IF_ERROR(contest.TakeTurns(
      [&](const Entrant& entrant) { steps.Begin(entrant.name()); },
      [&](size_t i, Arena& arena) { return IdleBesideJob(*job, arena, options, outcomes[i]); }));

  Report report = contest.NewReport("elastic");
  report.settings.push_back({"input_bytes", "file", input});
  report.settings.push_back({"time_seconds", "job runs for", options.time});
  report.sections = {{"Random reads of 4 KiB while the program is idle, and then its first touch"}};
  const auto rate = [&](Duration run) {
    return std::llround(static_cast<double>(job->random_reads()) / ToSeconds(run));
  };
  report.charts = {TimelineChart(fmt::format("Each {} random reads", job->random_reads()), "Time")};
  for (size_t i = 0; i < entrants.size(); ++i) {
    const Timeline& timeline = outcomes[i].timeline;
    const Summary runs = outcomes[i].job_runs.Summarize();
    report.sections[0].rows.push_back(
        Joined({entrants[i].Identity("Contender"),
                {{"reads_a_second", "Reads/s", int64_t{rate(runs.mean)}},
                 {"least_reads_a_second", "least", int64_t{rate(runs.max)}},
                 {"most_reads_a_second", "most", int64_t{rate(runs.min)}},
                 {"least_resident_bytes", "Heap left", outcomes[i].least_resident}},
                timeline.touches().Fields("response", "Wake"),
                timeline.PagingFields()}));
    report.charts[0].series.push_back(outcomes[i].job_runs.OverTime(entrants[i].name()));
    report.charts.push_back(timeline.MemoryChart(entrants[i].name()));
  }
  const auto capped = contest.Find(Entrant::Kind::kCapped);
  for (size_t i = 0; capped && !entrants[i].is_linux(); ++i) {
    report.notes.push_back(fmt::format(
        "{}: the job is {} as fast as on capped Linux.", entrants[i].name(),
        Times(outcomes[*capped].job_runs.Summarize().mean, outcomes[i].job_runs.Summarize().mean)));
  }
  report.notes.emplace_back("Every byte of the heap was right, as was each read's first line.");
  return report;
}

}  // namespace truce
