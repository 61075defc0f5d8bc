#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <functional>
#include <optional>

#include "base/clock.h"
#include "tools/bench/files/fio.h"
#include "tools/bench/files/parts.h"
#include "tools/bench/harness/child_cgroup.h"
#include "tools/bench/harness/ordinary_user.h"
#include "tools/bench/harness/script.h"
#include "tools/bench/workloads/c_project.h"
#include "tools/bench/workloads/header_tree.h"
#include "tools/bench/workloads/postgres.h"

namespace truce {
namespace {

// At the default of --files.
constexpr int kSqliteCommits = 20000;
constexpr int kPgbenchTransactions = 2000;  // Of each of two clients.
constexpr int kPgbenchScale = 5;
constexpr int kBuildModules = 60;

// The branch "edited" changes every third file.
constexpr const char* kMakeOrigin = R"(
    commit() { git add tree; git -c user.name=truce -c user.email= commit --quiet --message "$1"; }
    git init --quiet --template= --initial-branch=edited
    git config gc.auto 0
    commit tree
    git branch main
    git ls-files -z | sed -zn '1~3p' | while read -rd '' file; do echo >>"$file"; done
    commit edits
    git symbolic-ref HEAD refs/heads/main
    git repack -adq --window=0
    rm -r tree)";

// Each method prepares one application's input on the native filesystem, and compares the
// contenders on it.
class Applications {
 public:
  explicit Applications(FsContest& contest)
      : contest_(contest), source_(contest.testbed.scratch().path() / "inputs") {}

  absl::Status Run();

 private:
  using Trial = std::function<absl::Status(Contender&)>;

  absl::Status Sqlite();
  absl::Status Pgbench();
  absl::Status Git();
  absl::Status Build();
  absl::Status MappedWrite();

  // Runs `trial` on a new filesystem of each contender, in each round. The other FUSE filesystems
  // take no part.
  absl::Status OnEachContender(const std::string& label, const Trial& trial,
                               const ContenderOptions& options = {});
  absl::Status TimeScript(const std::string& measure, const Contender& contender,
                          const std::string& script);
  void AddTable(const std::string& measure, const std::string& title);
  // Notes in the report that the measure is skipped, unless `available`.
  bool Have(bool available, const std::string& measure, const std::string& need);
  std::string Input(const char* name) const { return ShellQuote((source_ / name).native()); }

  FsContest& contest_;
  const std::filesystem::path source_;
  FsTimes times_;
};

absl::Status Applications::OnEachContender(const std::string& label, const Trial& trial,
                                           const ContenderOptions& options) {
  for (int round = 0; round < contest_.options.rounds; ++round) {
    for (const std::string& name : contest_.contenders) {
      if (Contender::IsPeer(name)) continue;
      contest_.Show(round, fmt::format("{} on {}", label, name));
      TRUCE_ASSIGN_OR_RETURN(
          Contender contender,
          Contender::Start(contest_.testbed, name, contest_.options.memory, options));
      // Linux would write the inputs, and earlier rounds' changes, in this one's time.
      TRUCE_RETURN_IF_ERROR(contender.Sync());
      if (const absl::Status status = trial(contender); !status.ok()) {
        return Error("{} on {}: {}", label, name, MessageOf(status));
      }
      TRUCE_RETURN_IF_ERROR(contender.Finish());
    }
  }
  return absl::OkStatus();
}

absl::Status Applications::TimeScript(const std::string& measure, const Contender& contender,
                                      const std::string& script) {
  const Instant start = SystemClock().Now();
  TRUCE_RETURN_IF_ERROR(RunScript(contender.path(), script).status());
  times_[measure][contender.name()].push_back(SystemClock().Now() - start);
  return absl::OkStatus();
}

void Applications::AddTable(const std::string& measure, const std::string& title) {
  if (contest_.Wants(measure)) AddTimeTable(contest_, measure, title, times_[measure]);
}

bool Applications::Have(bool available, const std::string& measure, const std::string& need) {
  if (!available)
    contest_.report.notes.push_back(fmt::format("Skipped {}: it needs {}.", measure, need));
  return available;
}

absl::Status Applications::Sqlite() {
  const int commits = contest_.Scaled(kSqliteCommits);
  std::ofstream script(source_ / "commits.sql");
  script << "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;\n"
            "CREATE TABLE t(id INTEGER PRIMARY KEY, data);\n";
  for (int i = 0; i < commits; ++i) script << "INSERT INTO t(data) VALUES (randomblob(200));\n";
  if (!script.flush()) return ErrnoError("cannot write in {}", source_.string());

  const std::string sqlite = "sqlite3 -init /dev/null -bail data.db ";
  const auto trial = [&](Contender& contender) {
    TRUCE_RETURN_IF_ERROR(TimeScript("sqlite", contender, sqlite + "<" + Input("commits.sql")));
    TRUCE_ASSIGN_OR_RETURN(
        const std::string found,
        RunScript(contender.path(), sqlite + "'PRAGMA integrity_check; SELECT count(*) FROM t'"));
    if (found == fmt::format("ok\n{}\n", commits)) return absl::OkStatus();
    return Error("the database is wrong: {:?}", found);
  };
  TRUCE_RETURN_IF_ERROR(OnEachContender("SQLite", trial));
  AddTable("sqlite", fmt::format("SQLite: {} commits of one row, in WAL mode", commits));
  return absl::OkStatus();
}

absl::Status Applications::Pgbench() {
  TRUCE_ASSIGN_OR_RETURN(const OrdinaryUser user, OrdinaryUser::Admit(contest_.testbed.scratch()));
  const std::filesystem::path sockets = source_ / "run";
  for (const auto& path : {sockets, source_ / "cluster"}) TRUCE_RETURN_IF_ERROR(user.Give(path));
  TRUCE_ASSIGN_OR_RETURN(Postgres first,
                         Postgres::Start(source_ / "cluster", sockets, user.Running()));
  const std::string scale = std::to_string(contest_.Scaled(kPgbenchScale));
  TRUCE_RETURN_IF_ERROR(first.Pgbench({"--initialize", "--quiet", "--scale", scale}).status());
  TRUCE_RETURN_IF_ERROR(first.Stop());

  const int each = contest_.Scaled(kPgbenchTransactions);
  const auto trial = [&](Contender& contender) {
    TRUCE_RETURN_IF_ERROR(RunScript(contender.path(), "cp -a " + Input("cluster") + " .").status());
    TRUCE_RETURN_IF_ERROR(contender.Sync());
    TRUCE_ASSIGN_OR_RETURN(Postgres server,
                           Postgres::Start(contender.path() / "cluster", sockets, user.Running()));
    const Instant start = SystemClock().Now();
    TRUCE_RETURN_IF_ERROR(
        server.Pgbench({"--client=2", "--transactions", std::to_string(each)}).status());
    times_["pgbench"][contender.name()].push_back(SystemClock().Now() - start);
    return server.Stop();
  };
  TRUCE_RETURN_IF_ERROR(OnEachContender("pgbench", trial, {.allow_other = geteuid() == 0}));
  AddTable("pgbench", fmt::format("pgbench: two clients with {} transactions each", each));
  return absl::OkStatus();
}

absl::Status Applications::Git() {
  const FsOptions& options = contest_.options;
  TRUCE_RETURN_IF_ERROR(
      CopyHeaders(options.headers, options.files, source_ / "origin/tree").status());
  TRUCE_RETURN_IF_ERROR(RunScript(source_ / "origin", kMakeOrigin).status());
  const auto trial = [&](Contender& contender) {
    // Hard links would spare only the native filesystem the copy of the objects.
    TRUCE_RETURN_IF_ERROR(TimeScript(
        "git_clone", contender, "git clone --quiet --no-hardlinks " + Input("origin") + " clone"));
    if (contest_.Wants("git_checkout")) {
      TRUCE_RETURN_IF_ERROR(
          TimeScript("git_checkout", contender, "git -C clone checkout --quiet edited"));
    }
    return RunScript(contender.path(), "git -C clone diff --quiet HEAD").status();
  };
  TRUCE_RETURN_IF_ERROR(OnEachContender("git", trial));
  AddTable("git_clone", "git clone");
  AddTable("git_checkout", "git checkout of a branch that changes a third of the files");
  return absl::OkStatus();
}

absl::Status Applications::Build() {
  const int modules = contest_.Scaled(kBuildModules);
  const auto trial = [&](Contender& contender) {
    TRUCE_RETURN_IF_ERROR(WriteCProject(contender.path(), modules));
    return TimeScript("build", contender, kBuildCProject);
  };
  TRUCE_RETURN_IF_ERROR(OnEachContender("a build", trial));
  AddTable("build", fmt::format("A parallel build of {} C files", modules));
  return absl::OkStatus();
}

absl::Status Applications::MappedWrite() {
  const Bytes memory = contest_.options.memory;
  const absl::StatusOr<ChildCgroup> cap = ChildCgroup::Create(contest_.testbed.scratch());
  if (!Have(cap.ok(), "mapped_write", "a memory cgroup, and so root")) return absl::OkStatus();
  TRUCE_RETURN_IF_ERROR(cap->SetLimit(memory));
  const auto trial = [&](Contender& contender) {
    FioJob job = {contender.path() / "mapped", memory * 4, "write", KiB(4)};
    job.mapped = true;
    if (contender.name() == "native") job.spawn = cap->Inside();
    // With the file at its full size, fio does not write it beforehand.
    TRUCE_RETURN_IF_ERROR(
        RunScript(contender.path(), fmt::format("truncate -s {} mapped", job.size.count()))
            .status());
    const Instant start = SystemClock().Now();
    TRUCE_RETURN_IF_ERROR(job.Run().status());
    times_["mapped_write"][contender.name()].push_back(SystemClock().Now() - start);
    return absl::OkStatus();
  };
  TRUCE_RETURN_IF_ERROR(OnEachContender("a mapped writer", trial));
  AddTable("mapped_write",
           "Writing four times the budget through a mapping; native is capped at the budget");
  return absl::OkStatus();
}

absl::Status Applications::Run() {
  TRUCE_RETURN_IF_ERROR(
      contest_.testbed.Reserve(contest_.options.memory * 5 + KiB(100) * contest_.options.files));
  std::error_code error;
  std::filesystem::create_directory(source_, error);
  const auto chosen = [&](const std::string& measure, const Argv& programs) {
    return contest_.Wants(measure) && std::ranges::all_of(programs, [&](const std::string& name) {
             return Have(FindProgram(name).has_value(), measure, name);
           });
  };
  if (chosen("sqlite", {"sqlite3"})) TRUCE_RETURN_IF_ERROR(Sqlite());
  if (chosen("pgbench", {}) &&
      Have(Postgres::FindPrograms().has_value(), "pgbench", "PostgreSQL")) {
    TRUCE_RETURN_IF_ERROR(Pgbench());
  }
  if (chosen("git_clone", {"git"}) || chosen("git_checkout", {"git"})) TRUCE_RETURN_IF_ERROR(Git());
  if (chosen("build", {"make", "cc"})) TRUCE_RETURN_IF_ERROR(Build());
  if (chosen("mapped_write", {"fio"})) TRUCE_RETURN_IF_ERROR(MappedWrite());
  return absl::OkStatus();
}

}  // namespace

absl::Status RunApplications(FsContest& contest) { return Applications(contest).Run(); }

}  // namespace truce
