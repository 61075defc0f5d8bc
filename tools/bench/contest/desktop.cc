#include "tools/bench/contest/desktop.h"

#include <absl/strings/str_split.h>

#include <algorithm>
#include <array>
#include <list>
#include <map>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/contest/job_loop.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/harness/script.h"
#include "tools/bench/workloads/browser.h"
#include "tools/bench/workloads/c_project.h"
#include "tools/bench/workloads/header_tree.h"
#include "tools/bench/workloads/redis.h"

namespace truce {
namespace {

constexpr Bytes kLargeDocument = MiB(16);
constexpr Bytes kTypicalHeader = KiB(16);
// The project to build grows with the files to back up.
constexpr Bytes kInputAModule = MiB(32);
// Unmeasured actions, during which Chromium compiles the page's script and finishes starting.
constexpr int kWarmUpActions = 30;

struct DesktopJob {
  std::string name;
  Argv programs;  // The programs that the job needs installed.
  std::string script;
  std::string check;  // Fails unless the last run's output is right, and removes it.
};

absl::StatusOr<std::vector<DesktopJob>> ParseDesktopJobs(const std::string& names) {
  const std::vector<DesktopJob> known = {
      {"tar",
       {"tar"},
       "tar --create --file backup.tar documents; sync backup.tar",
       "tar --compare --file backup.tar; rm backup.tar"},
      {"rsync",
       {"rsync", "diff"},
       "rm -rf backup; rsync --archive documents/ backup",
       "diff -rq documents backup; rm -r backup"},
      {"build", {"make", "cc"}, std::string("cd project; ") + kBuildCProject, "project/program"}};
  std::vector<DesktopJob> jobs;
  for (const std::string& name : std::vector<std::string>(absl::StrSplit(names, '+'))) {
    const auto job = std::ranges::find(known, name, &DesktopJob::name);
    if (job == known.end()) return Error("{:?} is not a job; there are tar, rsync and build", name);
    if (std::ranges::count(jobs, name, &DesktopJob::name) > 0) {
      return Error("{} cannot run beside itself", name);
    }
    jobs.push_back(*job);
  }
  return jobs;
}

// The measurements of one of the two programs.
struct ProgramOutcome {
  Timings actions;
  int64_t major_faults = 0;
};

// One entrant's rounds beside one set of jobs.
struct DesktopOutcome {
  Timeline timeline;
  ProgramOutcome browser;
  ProgramOutcome database;
  std::map<std::string, Timings> job_runs;
  Bytes programs;  // As the cgroup counts them, before the mount.
};

class Desktop {
 public:
  Desktop(const Testbed& testbed, const DesktopOptions& options, OrdinaryUser user, Contest contest)
      : testbed_(testbed),
        options_(options),
        user_(user),
        contest_(std::move(contest)),
        report_(contest_.NewReport("desktop")),
        steps_(1 + std::ssize(options.jobs) * contest_.turns()) {}

  absl::StatusOr<Report> Run() &&;

 private:
  std::filesystem::path home() const { return testbed_.native_path() / "home"; }
  std::filesystem::path temporary() const { return testbed_.scratch().path() / "tmp"; }

  absl::Status WriteFiles() const;
  absl::Status EmptyUsersDirectories() const;
  absl::Status CacheBrowsersCode() const;
  absl::Status Compare(const std::string& job_names);
  absl::Status RunOnce(const std::vector<DesktopJob>& jobs, Arena& arena, DesktopOutcome& outcome);
  absl::Status UseBesideJobs(const std::vector<DesktopJob>& jobs, const Arena& arena,
                             Browser& browser, Redis& database, DesktopOutcome& outcome) const;
  void AddTable(const std::string& job_names, const std::string& program,
                ProgramOutcome DesktopOutcome::*member,
                const std::vector<DesktopOutcome>& outcomes);

  const Testbed& testbed_;
  const DesktopOptions& options_;
  const OrdinaryUser user_;
  Contest contest_;
  Report report_;
  Steps steps_;
};

absl::Status Desktop::WriteFiles() const {
  const std::filesystem::path documents = testbed_.native_path() / "documents";
  const int64_t small_files = options_.input.count() / 10 / kTypicalHeader.count() + 1;
  TRUCE_ASSIGN_OR_RETURN(Bytes written,
                         CopyHeaders(options_.headers, static_cast<int>(small_files), documents));
  for (int number = 0; written < options_.input; ++number, written += kLargeDocument) {
    TRUCE_RETURN_IF_ERROR(
        WriteLines(documents / fmt::format("large-{}.txt", number), kLargeDocument).status());
  }
  const auto modules = static_cast<int>(options_.input.count() / kInputAModule.count() + 1);
  TRUCE_RETURN_IF_ERROR(WriteCProject(testbed_.native_path() / "project", modules));
  return RunScript(testbed_.native_path(), "chmod 755 .").status();
}

absl::Status Desktop::EmptyUsersDirectories() const {
  for (const std::filesystem::path& directory : {home(), temporary()}) {
    std::error_code error;
    std::filesystem::remove_all(directory, error);
    TRUCE_RETURN_IF_ERROR(user_.Give(directory));
  }
  return absl::OkStatus();
}

// A cgroup is charged for the pages that it reads first. Without this, the first contender alone
// would have Chromium's code inside its limit.
absl::Status Desktop::CacheBrowsersCode() const {
  TRUCE_RETURN_IF_ERROR(EmptyUsersDirectories());
  return Browser::Start(home(), temporary(), MiB(1), user_.Running()).status();
}

absl::Status Desktop::UseBesideJobs(const std::vector<DesktopJob>& jobs, const Arena& arena,
                                    Browser& browser, Redis& database,
                                    DesktopOutcome& outcome) const {
  Timeline& timeline = outcome.timeline;
  timeline.Enter(arena);
  std::list<JobLoop> loops;
  for (const DesktopJob& job : jobs) {
    const auto run = [&arena, &job]() -> absl::StatusOr<Duration> {
      const Instant start = SystemClock().Now();
      TRUCE_RETURN_IF_ERROR(RunScript(arena.directory(), job.script, arena.ForJob()).status());
      return SystemClock().Now() - start;
    };
    loops.emplace_back(run, timeline, outcome.job_runs[job.name]);
  }
  const auto time = [&](auto& program, ProgramOutcome& result) {
    const Duration start = timeline.Now();
    TRUCE_RETURN_IF_ERROR(program.Act());
    result.actions.Add(start, timeline.Now() - start);
    return absl::OkStatus();
  };
  for (int burst = 0; burst < options_.bursts.count; ++burst) {
    const Instant deadline = SystemClock().Now() + options_.bursts.pause + Bursts::kLongest;
    for (int action = 0; action < options_.bursts.actions && SystemClock().Now() < deadline;
         ++action) {
      timeline.Sleep(action == 0 ? options_.bursts.pause : Bursts::kBetweenActions);
      TRUCE_RETURN_IF_ERROR(time(database, outcome.database));
      TRUCE_RETURN_IF_ERROR(time(browser, outcome.browser));
    }
  }
  for (JobLoop& loop : loops) TRUCE_RETURN_IF_ERROR(loop.Stop());
  return timeline.Leave();
}

absl::Status Desktop::RunOnce(const std::vector<DesktopJob>& jobs, Arena& arena,
                              DesktopOutcome& outcome) {
  TRUCE_RETURN_IF_ERROR(EmptyUsersDirectories());
  const SpawnOptions spawn = user_.Running(arena.ForProgram());
  TRUCE_ASSIGN_OR_RETURN(Browser browser,
                         Browser::Start(home(), temporary(), options_.contest.heap, spawn));
  TRUCE_ASSIGN_OR_RETURN(Redis database, Redis::Start(temporary(), options_.database, spawn));
  for (int i = 0; i < kWarmUpActions; ++i) {
    std::this_thread::sleep_for(Bursts::kBetweenActions);
    TRUCE_RETURN_IF_ERROR(browser.Act());
  }

  const ChildCgroup& programs = arena.cgroups().programs;
  outcome.programs = programs.Usage();
  if (!options_.contest.cap) {
    TRUCE_RETURN_IF_ERROR(arena.CapJob(CapBeside(outcome.programs, options_.contest.memory)));
  }
  std::map<pid_t, int64_t> faults_before;
  for (const pid_t process : programs.Processes()) faults_before[process] = MajorFaults(process);
  TRUCE_RETURN_IF_ERROR(arena.Mount());
  TRUCE_RETURN_IF_ERROR(arena.Adopt(programs.Processes()));
  TRUCE_RETURN_IF_ERROR(UseBesideJobs(jobs, arena, browser, database, outcome));
  for (const pid_t process : programs.Processes()) {
    ProgramOutcome& program = process == database.pid() ? outcome.database : outcome.browser;
    program.major_faults += std::max<int64_t>(MajorFaults(process) - faults_before[process], 0);
  }

  TRUCE_RETURN_IF_ERROR(programs.KillAll());
  TRUCE_RETURN_IF_ERROR(arena.Unmount());
  for (const DesktopJob& job : jobs) {
    if (RunScript(testbed_.native_path(), job.check).ok()) continue;
    return Error("the output of {} is wrong", job.name);
  }
  return absl::OkStatus();
}

void Desktop::AddTable(const std::string& job_names, const std::string& program,
                       ProgramOutcome DesktopOutcome::*member,
                       const std::vector<DesktopOutcome>& outcomes) {
  const std::string title = fmt::format("{} beside {}", program, job_names);
  Section& table = report_.sections.emplace_back(Section{title});
  Chart& chart = report_.charts.emplace_back(PercentileChart(title, "Action"));
  const auto capped = contest_.Find(Entrant::Kind::kCapped);
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const Entrant& entrant = contest_.entrants()[i];
    const auto& [actions, major_faults] = outcomes[i].*member;
    Field ratio = {"p99_to_capped", capped ? "p99 to cap" : ""};
    if (capped) {
      ratio.value =
          RatioOf(actions.Summarize().p99, (outcomes[*capped].*member).actions.Summarize().p99);
    }
    Record& row =
        table.rows.emplace_back(Joined({entrant.Identity("Contender"),
                                        {{"program", "", program},
                                         {"job", "", job_names},
                                         {"programs_bytes", "", outcomes[i].programs},
                                         {"actions", "", actions.count()}},
                                        actions.Fields("response", "Action"),
                                        {ratio, {"major_faults", "Major faults", major_faults}}}));
    for (const auto& [name, runs] : outcomes[i].job_runs) {
      row.push_back({name + "_seconds", name, runs.Summarize().mean});
    }
    chart.series.push_back(actions.Percentiles(entrant.name()));
  }
}

absl::Status Desktop::Compare(const std::string& job_names) {
  TRUCE_ASSIGN_OR_RETURN(const std::vector<DesktopJob> jobs, ParseDesktopJobs(job_names));
  std::vector<DesktopOutcome> outcomes(contest_.entrants().size());
  TRUCE_RETURN_IF_ERROR(contest_.TakeTurns(
      [&](const Entrant& entrant) { steps_.Begin(entrant.name() + ": " + job_names); },
      [&](size_t i, Arena& arena) { return RunOnce(jobs, arena, outcomes[i]); },
      Contest::Mounting::kByTheRun));
  AddTable(job_names, "Chromium", &DesktopOutcome::browser, outcomes);
  AddTable(job_names, "Redis", &DesktopOutcome::database, outcomes);
  for (size_t i = 0; i < outcomes.size(); ++i) {
    report_.charts.push_back(
        outcomes[i].timeline.MemoryChart(contest_.entrants()[i].name() + ": " + job_names));
  }
  report_.notes.push_back(fmt::format("Before {}, the two programs held {}.", job_names,
                                      FormatSize(outcomes.front().programs)));
  return absl::OkStatus();
}

absl::StatusOr<Report> Desktop::Run() && {
  steps_.Begin("Writing the files");
  TRUCE_RETURN_IF_ERROR(WriteFiles());
  if (contest_.turns() > 1) TRUCE_RETURN_IF_ERROR(CacheBrowsersCode());
  for (const std::string& job_names : options_.jobs) TRUCE_RETURN_IF_ERROR(Compare(job_names));
  // The default cap follows what the programs hold in each run.
  std::erase_if(report_.settings, [&](const Field& field) {
    return field.key == "cap_bytes" && !options_.contest.cap;
  });
  report_.settings = Joined({report_.settings,
                             {{"database_bytes", "database", options_.database},
                              {"input_bytes", "files", options_.input}},
                             options_.bursts.Settings()});
  report_.notes.emplace_back("The page's data, Redis's replies and the jobs' output were right.");
  return std::move(report_);
}

}  // namespace

absl::StatusOr<Report> RunDesktop(const Testbed& testbed, const DesktopOptions& options) {
  Argv needed = {Browser::kProgram, Redis::kProgram};
  for (const std::string& names : options.jobs) {
    TRUCE_ASSIGN_OR_RETURN(const std::vector<DesktopJob> jobs, ParseDesktopJobs(names));
    for (const DesktopJob& job : jobs) {
      needed.insert(needed.end(), job.programs.begin(), job.programs.end());
    }
  }
  for (const std::string& program : needed) {
    if (!FindProgram(program)) return Error("this benchmark needs {}; install it", program);
  }
  if (options.contest.heap < MiB(1)) return Error("the page needs at least 1M of data");
  using enum Entrant::Kind;
  TRUCE_ASSIGN_OR_RETURN(Contest contest, Contest::Open(testbed, options.contest,
                                                        {{kAutomatic}, {kAdopted, options.penalty}},
                                                        options.input * 3));
  TRUCE_ASSIGN_OR_RETURN(const OrdinaryUser user, OrdinaryUser::Admit(testbed.scratch()));
  return Desktop(testbed, options, user, std::move(contest)).Run();
}

}  // namespace truce
