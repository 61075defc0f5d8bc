#include "tools/bench/contest/probe.h"

#include <absl/strings/str_join.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <future>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/contest/timeline.h"

namespace truce {
namespace {

constexpr int kTouchesAlone = 5;
constexpr Duration kBetweenTouchesAlone = std::chrono::milliseconds(50);
constexpr Duration kTimeToEnd = std::chrono::seconds(5);

struct ProbeOutcome {
  std::string name;
  Record identity;
  Timings alone;
  Timeline timeline;
  Timings job_runs;
};

std::string AsTyped(const Argv& command) {
  return absl::StrJoin(command, " ", [](std::string* text, const std::string& word) {
    const bool plain = !word.empty() && word.find_first_of(" \t\n'\"\\$&;|<>()*?`#") == word.npos;
    *text += plain ? word : ShellQuote(word);
  });
}

class Probe {
 public:
  Probe(const Testbed& testbed, const ProbeOptions& options)
      : testbed_(testbed), options_(options) {
    // Kill the command's process group at cleanup. Its children would otherwise outlive an
    // interrupted benchmark.
    testbed.scratch().AtCleanup(
        fmt::format("read -r group <{} && kill -TERM -$group", ShellQuote(group_file().string())));
  }

  absl::StatusOr<Report> RunHere();
  absl::StatusOr<Report> RunBesideLinux();

 private:
  std::filesystem::path group_file() const { return testbed_.scratch().path() / "process-group"; }
  absl::StatusOr<std::optional<ControlClient>> ChooseMount() const;
  absl::Status RunOnce(const Arena& arena, const SpawnOptions& spawn, ProbeOutcome& outcome);
  // Returns how long the command ran.
  absl::StatusOr<Duration> RunCommand(SpawnOptions spawn);
  Report Describe(Report report, const std::vector<ProbeOutcome>& outcomes) const;

  const Testbed& testbed_;
  const ProbeOptions& options_;
  std::atomic<bool> abandoned_ = false;
  absl::Status failure_;
};

absl::StatusOr<Duration> Probe::RunCommand(SpawnOptions spawn) {
  // Its output goes to our standard error, since the report is the standard output.
  const Fd errors(fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0));
  // The command is not in the foreground process group, so reading a terminal would stop it.
  const Fd input(isatty(STDIN_FILENO) != 0 ? open("/dev/null", O_RDONLY | O_CLOEXEC)
                                           : fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0));
  spawn.before_exec = [&, enter = spawn.before_exec] {
    if (enter) enter();
    dup2(input.get(), STDIN_FILENO);
    dup2(errors.get(), STDOUT_FILENO);
    dup2(errors.get(), STDERR_FILENO);
  };
  const Instant start = SystemClock().Now();
  // The child records its group itself, so that no signal can come between its start and the
  // record.
  spawn.before_exec = [file = group_file().string(), then = spawn.before_exec] {
    const Fd record(open(file.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
    dprintf(record.get(), "%d\n", getpid());
    if (then) then();
  };
  Subprocess job(options_.command, spawn);
  bool ended = false;
  while (!ended && !abandoned_ && SystemClock().Now() < After(start, options_.limit)) {
    ended = job.AwaitExit(Timeline::kInterval);
  }
  const Duration took = SystemClock().Now() - start;
  if (!ended) kill(-job.pid(), SIGTERM);
  const ProcessResult result = job.Finish(kTimeToEnd);
  std::remove(group_file().c_str());
  if (ended && !result.ok()) {
    failure_.Update(Error("{:?} ended with status {}", options_.command[0], result.exit_code));
  }
  return took;
}

absl::Status Probe::RunOnce(const Arena& arena, const SpawnOptions& spawn, ProbeOutcome& outcome) {
  Timeline& timeline = outcome.timeline;
  TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program, arena.StartInteractive(options_.contest.heap));
  timeline.Enter(arena);
  for (int touch = 0; touch < kTouchesAlone; ++touch) {
    timeline.Sleep(kBetweenTouchesAlone);
    TRUCE_ASSIGN_OR_RETURN(const Duration took, program.Touch());
    outcome.alone.Add(timeline.Now(), took);
  }
  auto job = std::async(std::launch::async, [&] { return RunCommand(spawn); });
  const auto ended = [&] { return job.wait_for(Duration(0)) == std::future_status::ready; };
  // The last touch comes after the job, and finds what that has done to the heap.
  absl::Status touching;
  for (bool running = true; running && touching.ok();) {
    running = timeline.Sleep(options_.sleep, ended);
    touching = timeline.Touch(program).status();
  }
  abandoned_ = !touching.ok();
  TRUCE_ASSIGN_OR_RETURN(const Duration took, job.get());
  TRUCE_RETURN_IF_ERROR(touching);
  outcome.job_runs.Add(timeline.Now(), took);
  TRUCE_RETURN_IF_ERROR(timeline.Leave());
  return program.Finish();
}

absl::StatusOr<std::optional<ControlClient>> Probe::ChooseMount() const {
  if (options_.native) return std::optional<ControlClient>();
  absl::StatusOr<ControlClient> client = ControlClient::For(options_.mount.value_or("."));
  if (!client.ok() && !options_.mount) {
    TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
    if (table.TruceMounts().empty()) return std::optional<ControlClient>();
    client = ControlClient::For(std::nullopt);
  }
  TRUCE_RETURN_IF_ERROR(client.status());
  return std::optional(*client);
}

absl::StatusOr<Report> Probe::RunHere() {
  TRUCE_ASSIGN_OR_RETURN(const std::optional<ControlClient> mount, ChooseMount());
  std::vector<ProbeOutcome> outcomes(1);
  ProbeOutcome& outcome = outcomes[0];
  outcome.name = mount ? "Truce on " + mount->mount().mountpoint.string() : "Linux, as it is";
  outcome.identity = {{"name", "Contender", outcome.name},
                      {"contender", "", std::string(mount ? "truce" : "linux")}};
  for (int round = 0; round < options_.contest.rounds; ++round) {
    TRUCE_RETURN_IF_ERROR(RunOnce(Arena(testbed_, ".", mount), {}, outcome));
  }
  return Describe(
      {.benchmark = "probe", .settings = {{"heap_bytes", "heap", options_.contest.heap}}},
      outcomes);
}

absl::StatusOr<Report> Probe::RunBesideLinux() {
  TRUCE_ASSIGN_OR_RETURN(Contest contest,
                         Contest::Open(testbed_, options_.contest, {Entrant()}, Bytes(0)));
  std::vector<ProbeOutcome> outcomes;
  for (const Entrant& entrant : contest.entrants()) {
    outcomes.push_back({entrant.name(), entrant.Identity("Contender")});
  }
  // A progress bar would be in the way of the command's output.
  const auto announce = [](const Entrant& entrant) { fmt::print(stderr, "{}\n", entrant.name()); };
  const auto run = [&](size_t i, Arena& arena) {
    SpawnOptions spawn = arena.ForJob();
    spawn.directory = arena.directory() / "probe";
    std::error_code error;
    std::filesystem::create_directory(spawn.directory, error);
    absl::Status status = RunOnce(arena, spawn, outcomes[i]);
    std::filesystem::remove_all(spawn.directory, error);
    return status;
  };
  TRUCE_RETURN_IF_ERROR(contest.TakeTurns(announce, run));
  return Describe(contest.NewReport("probe"), outcomes);
}

Report Probe::Describe(Report report, const std::vector<ProbeOutcome>& outcomes) const {
  report.settings.insert(report.settings.begin(),
                         {"command", "Command", AsTyped(options_.command)});
  report.settings.push_back({"sleep_seconds", "sleep", options_.sleep});
  report.sections = {{"Touching the heap, before the command and beside it"}};
  report.charts = {TimelineChart("Each touch", "Touch"),
                   PercentileChart("Percentiles of touches", "Touch")};
  for (const ProbeOutcome& outcome : outcomes) {
    const Timings& touches = outcome.timeline.touches();
    report.sections[0].rows.push_back(
        Joined({outcome.identity,
                {{"alone_median_seconds", "Before", outcome.alone.Summarize().median},
                 {"touches", "Touches", touches.count()}},
                touches.Fields("response", "Beside"),
                {{"job_seconds", "Command", outcome.job_runs.Summarize().mean}},
                outcome.timeline.PagingFields()}));
    report.charts[0].series.push_back(touches.OverTime(outcome.name));
    report.charts[1].series.push_back(touches.Percentiles(outcome.name));
    report.charts.push_back(outcome.timeline.MemoryChart(outcome.name));
  }
  if (!failure_.ok()) report.notes.push_back(fmt::format("{}.", MessageOf(failure_)));
  report.failure = failure_;
  return report;
}

}  // namespace

absl::StatusOr<Report> RunProbe(const Testbed& testbed, const ProbeOptions& options) {
  const bool with_linux = options.contest.with_linux;
  if ((options.mount ? 1 : 0) + (options.native ? 1 : 0) + (with_linux ? 1 : 0) > 1) {
    return Error("give only one of --mount, --native and --with-linux");
  }
  if (!with_linux && (options.contest.cap || !options.contest.only.empty())) {
    return Error("--cap and --only go with --with-linux");
  }
  if (!FindProgram(options.command[0])) {
    return Error("cannot run {:?}: there is no such program", options.command[0]);
  }
  ProbeOptions resolved = options;
  if (std::string& program = resolved.command[0]; with_linux && program.find('/') != program.npos) {
    program = std::filesystem::absolute(program);
  }
  Probe probe(testbed, resolved);
  return with_linux ? probe.RunBesideLinux() : probe.RunHere();
}

}  // namespace truce
