#include "tools/bench/contest/ecd.h"

#include <map>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/contest/timeline.h"
#include "tools/bench/workloads/ecd_project.h"

namespace truce {
namespace {

constexpr Duration kLongestPhase = std::chrono::minutes(10);
constexpr Bytes kDiskAModule = MiB(8);

struct EcdOutcome {
  Timeline timeline;
  Timings elapsed;
  std::map<std::string, Timings> phases;
  AskCounters files_ask;
  AskCounters programs_ask;
};

class Ecd {
 public:
  Ecd(const EcdOptions& options, Contest contest)
      : options_(options), contest_(std::move(contest)), outcomes_(contest_.entrants().size()) {}

  absl::StatusOr<Report> Run();

 private:
  absl::Status RunOnce(const Arena& arena, EcdOutcome& outcome);
  Record RowOf(size_t index) const;
  void Conclude(Report& report) const;

  const EcdOptions& options_;
  Contest contest_;
  std::vector<EcdOutcome> outcomes_;
  int version_ = 0;
};

absl::Status RunPhase(const EcdPhase& phase, const Arena& arena, Timeline& timeline) {
  SpawnOptions spawn = arena.ForProgram();
  spawn.directory = arena.directory();
  spawn.environment = {"TMPDIR=.", "LC_ALL=C", "DEBUGINFOD_URLS="};
  Subprocess tool(arena.AsProgram(phase.command), spawn);
  const Duration deadline = timeline.Now() + kLongestPhase;
  while (!tool.AwaitExit(Timeline::kInterval) && timeline.Now() < deadline) timeline.Watch();
  const ProcessResult result = tool.Finish(Duration(0));
  if (!result.ok()) return Error("{} failed: {}", phase.command[0], result.ErrorSummary());
  if (result.out.find(phase.prints) == std::string::npos) {
    return Error("{} printed {:?}, without {:?}", phase.command[0], result.out, phase.prints);
  }
  return absl::OkStatus();
}

absl::Status Ecd::RunOnce(const Arena& arena, EcdOutcome& outcome) {
  Timeline& timeline = outcome.timeline;
  // This program stands for the window system, which the user works in between one tool and the
  // next.
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram desktop, arena.StartInteractive(options_.contest.heap));
  timeline.Enter(arena);
  const Duration start = timeline.Now();
  for (int loop = 0; loop < options_.loops; ++loop) {
    for (const EcdPhase& phase : EcdLoop(++version_)) {
      TRUCE_RETURN_IF_ERROR(timeline.Touch(desktop).status());
      const Duration phase_start = timeline.Now();
      TRUCE_RETURN_IF_ERROR(RunPhase(phase, arena, timeline));
      outcome.phases[phase.name].Add(phase_start, timeline.Now() - phase_start);
    }
  }
  outcome.elapsed.Add(start, timeline.Now() - start);
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> counters, arena.Counters());
  if (counters) {
    outcome.files_ask += counters->files_ask;
    outcome.programs_ask += counters->programs_ask;
  }
  TRUCE_RETURN_IF_ERROR(timeline.Leave());
  return desktop.Finish();
}

Record Ecd::RowOf(size_t index) const {
  const Entrant& entrant = contest_.entrants()[index];
  const EcdOutcome& outcome = outcomes_[index];
  const Summary elapsed = outcome.elapsed.Summarize();
  Record times = {{"fixed_cache_bytes", ""},
                  {"elapsed_seconds", "Elapsed", elapsed.median},
                  {"elapsed_min_seconds", "min", elapsed.min},
                  {"elapsed_max_seconds", "max", elapsed.max}};
  if (entrant.fixed_cache) times[0].value = *entrant.fixed_cache;
  for (const EcdPhase& phase : EcdLoop(0)) {
    times.push_back(
        {phase.name + "_seconds", phase.name, outcome.phases.at(phase.name).Summarize().median});
  }
  return Joined({entrant.Identity("Contender"), times,
                 outcome.timeline.touches().Fields("response", ""),
                 outcome.timeline.PagingFields()});
}

void Ecd::Conclude(Report& report) const {
  const std::vector<Entrant>& entrants = contest_.entrants();
  const auto median = [&](size_t i) { return outcomes_[i].elapsed.Summarize().median; };
  std::optional<size_t> best;
  for (size_t i = 0; i < entrants.size(); ++i) {
    if (entrants[i].fixed_cache && (!best || median(i) < median(*best))) best = i;
  }
  Section& table = report.sections.emplace_back(
      Section{"Pages that files and programs asked of each other, in a run"});
  const int rounds = options_.contest.rounds;
  for (size_t i = 0; i < entrants.size(); ++i) {
    if (entrants[i].fixed_cache || entrants[i].is_linux()) continue;
    const EcdOutcome& outcome = outcomes_[i];
    table.rows.push_back(
        Joined({entrants[i].Identity("Variable cache"),
                outcome.timeline.CacheFields(),
                {{"file_asks", "FS asks VM", outcome.files_ask.asks / rounds},
                 {"file_granted", "satisfied", outcome.files_ask.granted / rounds},
                 {"vm_asks", "VM asks FS", outcome.programs_ask.asks / rounds},
                 {"vm_granted", "satisfied", outcome.programs_ask.granted / rounds}}}));
    if (!best) continue;
    report.notes.push_back(fmt::format(
        "At penalty {}, the variable cache takes {} as long as the best fixed size, which is {}.",
        FormatDuration(entrants[i].penalty), Times(median(i), median(*best)),
        FormatSize(*entrants[*best].fixed_cache)));
  }
}

absl::StatusOr<Report> Ecd::Run() {
  Steps steps(contest_.turns() + 1);
  steps.Begin("Building the project");
  TRUCE_RETURN_IF_ERROR(contest_.CreateInputs([&](const std::filesystem::path& directory) {
    return WriteEcdProject(directory, options_.modules);
  }));
  TRUCE_RETURN_IF_ERROR(
      contest_.TakeTurns([&](const Entrant& entrant) { steps.Begin(entrant.name()); },
                         [&](size_t i, Arena& arena) { return RunOnce(arena, outcomes_[i]); }));

  Report report = contest_.NewReport("ecd");
  report.settings.push_back({"modules", "modules", int64_t{options_.modules}});
  report.settings.push_back({"loops", "loops", int64_t{options_.loops}});
  report.sections = {{"Median times of a run, and of each phase"}};
  report.charts = {{.title = "Edit, compile, link and debug",
                    .kind = Chart::Kind::kBars,
                    .x = {"Median time of a run", Axis::Unit::kSeconds},
                    .groups = {FormatSize(options_.contest.memory)}},
                   TimelineChart("Each touch of the desktop's heap", "Touch")};
  for (size_t i = 0; i < outcomes_.size(); ++i) {
    const std::string name = contest_.entrants()[i].name();
    const EcdOutcome& outcome = outcomes_[i];
    report.sections[0].rows.push_back(RowOf(i));
    report.charts[0].series.push_back({name, {{ToSeconds(outcome.elapsed.Summarize().median), 0}}});
    report.charts[1].series.push_back(outcome.timeline.touches().OverTime(name));
    report.charts.push_back(outcome.timeline.MemoryChart(name));
  }
  Conclude(report);
  return report;
}

}  // namespace

absl::StatusOr<Report> RunEcd(const Testbed& testbed, const EcdOptions& options) {
  for (const EcdPhase& phase : EcdLoop(0)) {
    if (FindProgram(phase.command[0])) continue;
    return Error("the benchmark needs {} to {}; install it", phase.command[0], phase.name);
  }
  std::vector<Entrant> own;
  for (const Duration penalty : options.penalties) own.push_back({.penalty = penalty});
  for (const Bytes size : options.fixed_caches) own.push_back({.fixed_cache = size});
  ContestOptions rules = options.contest;
  // Leave out the entrants that cap a file job: this benchmark has no separate one.
  if (rules.with_linux && rules.only.empty()) rules.only = {"truce", "linux", "swappiness"};
  TRUCE_ASSIGN_OR_RETURN(Contest contest,
                         Contest::Open(testbed, rules, own, kDiskAModule * options.modules));
  return Ecd(options, std::move(contest)).Run();
}

}  // namespace truce
