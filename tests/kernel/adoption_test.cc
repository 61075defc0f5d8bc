// The automatic budget and the kernel back end, with real mounts, programs, cgroups and swap.

#include <gmock/gmock.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "base/proc_text.h"
#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"
#include "tools/bench/harness/linux_swap.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using nlohmann::json;
using testing::HasSubstr;
using namespace std::chrono_literals;

// A daemon with no flags, and its programs, in a cgroup that has a limit.
class InCgroup : public testing::Test {
 protected:
  static constexpr Bytes kLimit = MiB(256);

  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
    absl::StatusOr<ChildCgroup> made = SetUpLinuxSwap(scratch_, MiB(512));
    TRUCE_SKIP_UNLESS(made.ok(), made.status().ToString());
    ASSERT_OK(made->SetLimit(kLimit));
    cgroup_ = *made->AddChild("inside");
  }

  void Mount(Argv options = {}) {
    options.insert(options.begin(), {"--memory", "auto"});
    mount_.emplace(StoreType::kDirectory, options, cgroup_->Inside());
  }

  InteractiveProgram Start(Bytes heap, Argv command = {}) {
    command.push_back(BuiltProgram("truce-interactive"));
    return *InteractiveProgram::Start(command, heap, cgroup_->Inside());
  }

  ProcessResult Command(const std::string& verb, Argv arguments, const SpawnOptions& as = {}) {
    arguments.insert(arguments.begin(), {truce_, verb, "--mount", mount_->path()});
    return RunProcess(arguments, kPatience, as);
  }

  // The status of a process, or null if it is not listed.
  json Listed(pid_t pid) {
    const json status = mount_->Status();
    for (const json& process : status["processes"]) {
      if (process["pid"] == pid) return process;
    }
    return nullptr;
  }

  // Makes a file in the store, which no cache holds.
  static void MakeFile(const TestMount& mount, Bytes size) {
    WriteFile(mount.store_path() / "big", "");
    std::filesystem::resize_file(mount.store_path() / "big", size.count());
  }
  void ReadFileOnce(const TestMount& mount) {
    EXPECT_OK(Shell("cat big >/dev/null", Within(mount)));
  }
  SpawnOptions Within(const TestMount& mount) {
    SpawnOptions options = cgroup_->Inside();
    options.directory = mount.path();
    return options;
  }
  static Bytes Cached(const TestMount& mount) { return Bytes(mount.Stat("/file/resident_bytes")); }

  TempDir directory_;
  const std::string truce_ = PublicTruce(directory_);
  ScratchDir scratch_ = *ScratchDir::Create(directory_.path());
  std::optional<ChildCgroup> cgroup_;
  std::optional<TestMount> mount_;
};

using AutomaticBudget = InCgroup;
using Adopting = InCgroup;

TEST_F(AutomaticBudget, KeepsTheCacheOutOfTheWayOfAProgramThatKnowsNothingOfTruce) {
  InteractiveProgram program = Start(MiB(100));
  Mount();
  MakeFile(*mount_, MiB(300));
  ReadFileOnce(*mount_);
  EXPECT_GT(Cached(*mount_), MiB(40));
  EXPECT_LT(Cached(*mount_), MiB(140));
  const json machine = mount_->Status()["machine"];
  EXPECT_EQ(machine["limit_bytes"], kLimit.count());
  EXPECT_GE(machine["programs_bytes"], MiB(100).count());

  ASSERT_OK(program.Grow(MiB(80)));
  EXPECT_TRUE(Eventually([&] { return Cached(*mount_) < MiB(60); }));
  EXPECT_OK(program.Finish());
  EXPECT_TRUE(Eventually([&] { return Bytes(mount_->Stat("/budget_bytes")) > MiB(80); }));
}

TEST_F(AutomaticBudget, IsSharedByTwoDaemons) {
  Mount();
  const TestMount second(StoreType::kDirectory, {"--memory", "auto"}, cgroup_->Inside());
  MakeFile(*mount_, MiB(300));
  MakeFile(second, MiB(300));
  ReadFileOnce(*mount_);
  EXPECT_GT(Cached(*mount_), MiB(120)) << "it may use what the other does not";
  EXPECT_TRUE(Eventually([&] {
    ReadFileOnce(second);
    return Cached(second) > MiB(60) && Cached(*mount_) + Cached(second) < kLimit;
  }));
  EXPECT_GT(Cached(*mount_), MiB(40));
}

TEST_F(AutomaticBudget, PagesNoJobWhileMemoryIsFree) {
  Mount();
  for (const char* pager : {"user", "kernel"}) {
    InteractiveProgram program = Start(
        MiB(160), {BuiltProgram("truce"), "run", "--pager", pager, "--mount", mount_->path()});
    ASSERT_TRUE(Eventually([&] { return Bytes(mount_->Stat("/vm/resident_bytes")) > MiB(160); }));
    EXPECT_EQ(Listed(program.pid())["backend"], pager);
    EXPECT_OK(program.Finish());
    EXPECT_EQ(mount_->Stat("/vm/page_outs"), 0);
    ASSERT_TRUE(Eventually([&] { return Bytes(mount_->Stat("/vm/resident_bytes")) < MiB(8); }));
  }
}

TEST_F(Adopting, AnIdleProgramLendsToAJobThatRereadsButOneWithNoEndOfPenaltyDoesNot) {
  InteractiveProgram idle = Start(MiB(96));
  InteractiveProgram editor = Start(MiB(16));
  Mount();
  MakeFile(*mount_, MiB(180));
  ASSERT_OK(Command("adopt", {"--penalty", "500ms", std::to_string(idle.pid())}));
  ASSERT_OK(Command("adopt", {"--penalty", "inf", std::to_string(editor.pid())}));
  EXPECT_GE(Listed(idle.pid())["resident_bytes"], MiB(96).count());
  EXPECT_TRUE(Eventually([&] {
    ReadFileOnce(*mount_);
    return ToBytes(Frames(mount_->Stat("/vm/page_outs"))) > MiB(40);
  }));
  EXPECT_GT(mount_->Stat("/file/granted"), 0);
  const std::string statistics = ReadFile(cgroup_->directory() / "memory.stat");
  EXPECT_LT(Bytes(NumberAfter(statistics, "swapcached").value()), MiB(16)) << "they are not freed";
  EXPECT_EQ(Listed(editor.pid())["penalty_seconds"], nullptr);
  EXPECT_OK(idle.Finish());
  EXPECT_OK(editor.Finish());
}

TEST_F(Adopting, AOnePassScanTakesNothing) {
  InteractiveProgram idle = Start(MiB(128));
  Mount({"--penalty", "100ms"});
  MakeFile(*mount_, GiB(1));
  ASSERT_OK(Command("adopt", {std::to_string(idle.pid())}));
  ReadFileOnce(*mount_);
  EXPECT_EQ(mount_->Stat("/vm/page_outs"), 0);
  EXPECT_OK(idle.Finish());
}

TEST_F(Adopting, AJobIsHeldToABudgetOfAFixedSize) {
  Mount({"--memory", "64M"});
  InteractiveProgram program =
      Start(MiB(96), {BuiltProgram("truce"), "run", "--mount", mount_->path()});
  EXPECT_TRUE(Eventually([&] { return ToBytes(Frames(mount_->Stat("/vm/page_outs"))) > MiB(32); }));
  EXPECT_EQ(Listed(program.pid())["backend"], "kernel") << "there is swap";
  EXPECT_OK(program.Finish());
}

TEST_F(Adopting, TakesPresentAndLaterDescendantsEvenThoseThatDetach) {
  Mount();
  Subprocess shell({"bash", "-c", "sleep 60 & echo $!; read -r; (sleep 60 & echo $!); read -r"},
                   cgroup_->Inside());
  const pid_t present = std::stoi(shell.ReadLine(kPatience).value());
  EXPECT_EQ(Command("adopt", {std::to_string(shell.pid())}).out, "Adopted 2 processes.\n");
  EXPECT_TRUE(Eventually([&] { return Listed(present)["command"] == "sleep"; }));
  shell.Write("\n");
  const pid_t detached = std::stoi(shell.ReadLine(kPatience).value());
  EXPECT_TRUE(Eventually([&] { return !Listed(detached).is_null(); }));

  ASSERT_OK(Command("release", {std::to_string(shell.pid())}));
  EXPECT_TRUE(Eventually([&] { return mount_->Status()["processes"].empty(); }));
  EXPECT_EQ(mount_->Stat("/vm/resident_bytes"), 0);
  EXPECT_TRUE(Refused(Command("release", {std::to_string(shell.pid())}), "is not adopted"));
}

TEST_F(Adopting, AllMeansTheBudgetsCgroupWithoutAnyFileServer) {
  const InteractiveProgram inside = Start(MiB(4));
  const Subprocess outside({"sleep", "60"});
  Mount();
  const TestMount other(StoreType::kDirectory, {}, cgroup_->Inside());
  EXPECT_EQ(Command("adopt", {"--all"}).out, "Adopted 1 process.\n");
  EXPECT_FALSE(Listed(inside.pid()).is_null());
  const InteractiveProgram later = Start(MiB(4));
  EXPECT_TRUE(Eventually([&] { return !Listed(later.pid()).is_null(); }));
  EXPECT_TRUE(Listed(outside.pid()).is_null());
  EXPECT_TRUE(Refused(Command("adopt", {std::to_string(other.pid())}), "never adopted"));
  EXPECT_TRUE(Refused(Command("adopt", {std::to_string(mount_->pid())}), "the daemon itself"));

  ASSERT_OK(Command("release", {std::to_string(inside.pid())}));
  EXPECT_TRUE(Eventually([&] { return Listed(inside.pid()).is_null(); }));
  EXPECT_FALSE(Listed(later.pid()).is_null());
  ASSERT_OK(Command("release", {"--all"}));
  EXPECT_TRUE(Eventually([&] { return mount_->Status()["processes"].empty(); }));
}

TEST_F(Adopting, PagesThatAForkSharesCountOnce) {
  TRUCE_NEEDS_PROGRAM("python3");
  Mount();
  Subprocess family({"python3", "-uc",
                     "import os, time\nheap = os.urandom(64 << 20)\n"
                     "if os.fork() and os.fork(): print('ready')\ntime.sleep(60)"},
                    cgroup_->Inside());
  ASSERT_EQ(family.ReadLine(kPatience), "ready");
  ASSERT_OK(Command("adopt", {std::to_string(family.pid())}));
  EXPECT_TRUE(Eventually([&] {
    const Bytes counted(mount_->Stat("/vm/resident_bytes"));
    return counted > MiB(64) && counted < MiB(90);
  }));
}

TEST_F(Adopting, AMemberOfTheGroupTakesOnlyItsOwnProcessesAndCannotRaiseTheirPenalty) {
  Mount({"--group", std::to_string(kNobody), "-o", "allow_other"});
  const InteractiveProgram roots = Start(MiB(4));
  Subprocess own({"setpriv", "--reuid", std::to_string(kNobody), "sh", "-c", "echo; exec sleep 60"},
                 cgroup_->Inside());
  ASSERT_TRUE(own.ReadLine(kPatience));
  const SpawnOptions member = AsUser(kNobody);
  EXPECT_TRUE(Refused(Command("adopt", {std::to_string(roots.pid())}, member), "permission"));
  EXPECT_TRUE(Refused(Command("adopt", {"--user", "root"}, member), "permission"));
  EXPECT_EQ(Command("adopt", {"--all", "--penalty", "inf"}, member).out, "Adopted 1 process.\n");
  EXPECT_EQ(Listed(own.pid())["penalty_seconds"], 1200);

  ASSERT_OK(Command("adopt", {std::to_string(roots.pid())}));
  EXPECT_TRUE(Refused(Command("release", {std::to_string(roots.pid())}, member), "permission"));
  ASSERT_OK(Command("release", {"--all"}, member));
  EXPECT_TRUE(Eventually([&] { return Listed(own.pid()).is_null(); }));
  EXPECT_FALSE(Listed(roots.pid()).is_null());
}

TEST_F(Adopting, TheMostSpecificRuleOfTheConfigFileWinsAndAReloadReplacesThem) {
  const InteractiveProgram editor = Start(MiB(4));
  const Subprocess batch({"sleep", "60"}, cgroup_->Inside());
  const std::string in_cgroup =
      "[[adopt]]\ncgroup = \"" + cgroup_->directory().string() + "\"\npenalty = 0\n";
  WriteFile(directory_ / "truce.toml",
            "[[adopt]]\ncommand = \"truce-interactive\"\npenalty = \"1h\"\n" + in_cgroup);
  Mount({"--config", directory_ / "truce.toml"});
  ASSERT_TRUE(Eventually([&] { return mount_->Status()["processes"].size() == 2; }));
  EXPECT_EQ(Listed(editor.pid())["penalty_seconds"], 3600);
  EXPECT_EQ(Listed(batch.pid())["penalty_seconds"], 0);

  WriteFile(directory_ / "truce.toml", in_cgroup);
  kill(mount_->pid(), SIGHUP);
  EXPECT_TRUE(Eventually([&] { return Listed(editor.pid())["penalty_seconds"] == 0; }));
}

TEST_F(Adopting, AProcessThatTheJobsPagerCannotServeFallsToTheKernel) {
  Mount();
  const InteractiveProgram program = Start(MiB(4), {BuiltProgram("truce"), "run", "--pager", "user",
                                                    "--mount", mount_->path(), "env", "-i"});
  ASSERT_TRUE(Eventually([&] { return Listed(program.pid())["backend"] == "kernel"; }));
  EXPECT_THAT(Listed(program.pid())["reason"].get<std::string>(), HasSubstr("agent"));
}

TEST_F(Adopting, BadRequestsNameTheirCauseAndChangeNothing) {
  Mount();
  const InteractiveProgram program = Start(MiB(4));
  EXPECT_TRUE(Refused(Command("adopt", {}), "name the programs"));
  EXPECT_TRUE(Refused(Command("adopt", {"emacs"}), "--command"));
  EXPECT_TRUE(Refused(Command("adopt", {"--user", "no-such-user"}), "no user"));
  EXPECT_TRUE(Refused(Command("adopt", {"--penalty", "soon", "--all"}), "soon"));
  EXPECT_TRUE(Refused(Command("adopt", {std::to_string(program.pid()), "4194304"}), "no process"));
  EXPECT_TRUE(Refused(Command("release", {"--unit", "cron"}), "no rule"));
  EXPECT_TRUE(Refused(Command("run", {"--pager", "kernel", "--limit", "16M", "true"}), "--limit"));
  EXPECT_TRUE(mount_->Status()["rules"].empty());

  for (const auto& [rule, cause] : {std::pair("[[adopt]]\npenalty = 0", "exactly one"),
                                    {"[[adopt]]\nusr = \"root\"", "did you mean"},
                                    {"[adopt]\nall = true", "double brackets"},
                                    {"[[adopt]]\nall = true\npenalty = \"x\"", "toml:3"}}) {
    WriteFile(directory_ / "truce.toml", rule);
    EXPECT_TRUE(Refused(Truce({"mount", "--check", "--config", directory_ / "truce.toml"}), cause));
  }
}

}  // namespace
}  // namespace truce::test
