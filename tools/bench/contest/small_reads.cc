#include "tools/bench/contest/small_reads.h"

#include <sys/stat.h>

#include <array>
#include <thread>

#include "tools/bench/contest/job_loop.h"

namespace truce {
namespace {

constexpr Duration kCopyGetsGoing = std::chrono::milliseconds(500);
constexpr Duration kBetweenReads = std::chrono::milliseconds(10);
constexpr int kReadsAReading = 5;

// A file that is on disk, and one that the program has just read.
constexpr std::array kReadKinds = {std::pair("cold", "Cold"), std::pair("cached", "Cached")};

struct ReadOutcome {
  Timeline timeline;
  std::array<Timings, kReadKinds.size()> reads;
  Timings job_runs;
};

std::filesystem::path SmallFile(const std::filesystem::path& directory, int number) {
  return directory / fmt::format("small-{}.txt", number);
}

absl::Status ReadBesideCopy(const FileJob& job, const Arena& arena, const SmallReadOptions& options,
                            ReadOutcome& outcome) {
  // Linux keeps inodes cached from one run to the next. Stat every file first, so that all entrants
  // start with them cached.
  for (int number = 0; number <= options.reads; ++number) {
    struct stat info = {};
    stat(SmallFile(arena.directory(), number).c_str(), &info);
  }
  Timeline& timeline = outcome.timeline;
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options.contest.heap));
  TRUCE_RETURN_IF_ERROR(program.Read(SmallFile(arena.directory(), 0)).status());
  timeline.Enter(arena);
  JobLoop loop(job, arena, timeline, outcome.job_runs);
  timeline.Sleep(kCopyGetsGoing);
  for (int number = 1; number <= options.reads; ++number) {
    if (number % kReadsAReading == 0) timeline.Watch();
    for (const int kind : {0, 1}) {
      std::this_thread::sleep_for(kBetweenReads);
      TRUCE_ASSIGN_OR_RETURN(const Duration took,
                             program.Read(SmallFile(arena.directory(), kind == 0 ? number : 0)));
      outcome.reads[kind].Add(timeline.Now(), took);
    }
  }
  TRUCE_RETURN_IF_ERROR(loop.Stop());
  TRUCE_RETURN_IF_ERROR(timeline.Leave());
  TRUCE_RETURN_IF_ERROR(job.CheckOutputIn(arena.directory()));
  return program.Finish();
}

void DescribeReads(const Contest& contest, const std::vector<ReadOutcome>& outcomes, size_t kind,
                   Report& report) {
  const std::string what = fmt::format("{} read", kReadKinds[kind].first);
  Chart percentiles = PercentileChart("Percentiles of each " + what, "Read");
  Chart over_time = TimelineChart("Each " + what, "Read");
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const std::string name = contest.entrants()[i].name();
    percentiles.series.push_back(outcomes[i].reads[kind].Percentiles(name));
    over_time.series.push_back(outcomes[i].reads[kind].OverTime(name));
  }
  report.charts.insert(report.charts.end(), {percentiles, over_time});
  const auto truce = contest.Find(Entrant::Kind::kTruce);
  if (const auto plain = contest.Find(Entrant::Kind::kLinux); plain && truce) {
    report.notes.push_back(fmt::format("The p99 of a {} on Truce is {} Linux default's.", what,
                                       Times(outcomes[*truce].reads[kind].Summarize().p99,
                                             outcomes[*plain].reads[kind].Summarize().p99)));
  }
}

}  // namespace

absl::StatusOr<Report> RunSmallReads(const Testbed& testbed, const SmallReadOptions& options) {
  const Bytes input = FileJob::SuitableInput(FileJob::Kind::kCopy, options.contest.memory);
  TRUCE_ASSIGN_OR_RETURN(Contest contest,
                         Contest::Open(testbed, options.contest, {Entrant()}, input * 2));
  const std::vector<Entrant>& entrants = contest.entrants();
  Steps steps(contest.turns() + 1);
  steps.Begin("Writing the files");
  std::optional<FileJob> job;
  const auto write_files = [&](const std::filesystem::path& directory) {
    TRUCE_ASSIGN_OR_RETURN(job, FileJob::Prepare(FileJob::Kind::kCopy, directory, input));
    for (int number = 0; number <= options.reads; ++number) {
      TRUCE_RETURN_IF_ERROR(WriteLines(SmallFile(directory, number), KiB(4)).status());
    }
    return absl::OkStatus();
  };
  TRUCE_RETURN_IF_ERROR(contest.CreateInputs(write_files));
  std::vector<ReadOutcome> outcomes(entrants.size());
  TRUCE_RETURN_IF_ERROR(contest.TakeTurns(
      [&](const Entrant& entrant) { steps.Begin(entrant.name()); },
      [&](size_t i, Arena& arena) { return ReadBesideCopy(*job, arena, options, outcomes[i]); }));

  Report report = contest.NewReport("reads");
  report.settings.push_back({"input_bytes", "copy of", input});
  report.settings.push_back({"reads", "reads of each kind", int64_t{options.reads}});
  report.sections = {{"Opening, reading and closing a file of 4 KiB beside a copy"}};
  for (const size_t kind : {0, 1}) DescribeReads(contest, outcomes, kind, report);
  for (size_t i = 0; i < entrants.size(); ++i) {
    const ReadOutcome& outcome = outcomes[i];
    report.sections[0].rows.push_back(
        Joined({entrants[i].Identity("Contender"),
                outcome.reads[0].Fields(kReadKinds[0].first, kReadKinds[0].second),
                outcome.reads[1].Fields(kReadKinds[1].first, kReadKinds[1].second),
                {{"job_seconds", "Copy time", outcome.job_runs.Summarize().mean}}}));
    report.charts.push_back(outcome.timeline.MemoryChart(entrants[i].name()));
  }
  return report;
}

}  // namespace truce
