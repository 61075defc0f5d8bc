// Never a wrong byte: whatever the program does, and whatever fails around it.

#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>
#include <nlohmann/json.hpp>
#include <random>
#include <thread>

#include "tests/run/managed.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;
namespace fs = std::filesystem;

class Scenario : public Managed, public testing::WithParamInterface<const char*> {};

TEST_P(Scenario, KeepsEveryByte) {
  // The pipe stays open until the last descendant has spoken.
  Argv command = {"bash", "-c", "set -o pipefail; \"$@\" | cat", "bash"};
  for (const std::string& word : Squeezed(Guest(GetParam()))) command.push_back(word);
  Subprocess guest(command, {.directory = mount().path()});
  ExpectOk(guest);
}

INSTANTIATE_TEST_SUITE_P(
    PagedOut, Scenario,
    testing::Values("CloseEverything", "Daemonize", "ForkAndBePaged", "ForkBesideMunmap",
                    "BareCloneAndExit", "DropPrivileges", "KeepOneCapability", "UnshareUser",
                    "Seccomp", "EndByPthreadExit", "JoinColdThread", "StraddleControlBlock",
                    "LockAll", "ThroughFile", "ProbeSeccompAndCountThreads", "FilterAllThreads",
                    "ForkInAnotherNetwork", "ForkWhereThePagerIsOutOfReach", "ForkWithoutLibc",
                    "ForkBesideMadvise", "OutliveTheMainThread", "MremapAcrossMappings",
                    "MremapAcrossMappingsToAFixedPlace", "MapSparseFiles",
                    "LowerTheDescriptorLimit", "UseOwnThreadPointer", "RegisterOwnUserfaultfd",
                    "GuardAndUnguard", "SleepWhileTheAgentStarts", "ComputeWhileTheAgentStarts"),
    [](const auto& named) { return named.param; });

using Safety = Managed;

TEST_F(Safety, AStoppedProgramHoldsUpNobodyAndGoesOn) {
  Mount({"--memory", "48M"});
  const auto stopped = Start(Run({}, Guest("hold-anywhere")));
  stopped->Signal(SIGSTOP);
  // It has the oldest pages, and cannot give them.
  const auto other = Start(Run({}, Guest("hold")));
  ExpectOk(*other);
  stopped->Signal(SIGCONT);
  ExpectOk(*stopped);
}

TEST_F(Safety, AStoppedProcessIsPassedOverWithinItsJob) {
  const std::string script = R"(
    bash -c 'printf -v text %1000000s; sleep 0.1; kill -STOP $$' &
    until grep -q '^State:.T' /proc/$!/status; do sleep 0.05; done
    "$0" hold </dev/null
    kill -KILL $!)";
  const ProcessResult result =
      RunProcess(Squeezed({"sh", "-c", script, BuiltProgram("truce-guest")}), kPatience);
  EXPECT_EQ(result.out, "ready\nok\n") << result;
}

TEST_F(Safety, AnAgentThatWakesLateTakesNothingFromANewMapping) {
  const auto guest = Start(Squeezed(Guest("map-anew")));
  // The agent must be idle when it is stopped.
  ASSERT_TRUE(Eventually([&] { return ProcessMemory(guest->pid(), "RssAnon") < MiB(8); }));
  std::this_thread::sleep_for(1s);
  pid_t agent = 0;
  for (const auto& task : fs::directory_iterator(fmt::format("/proc/{}/task", guest->pid()))) {
    agent = std::max(agent, task.path().filename() == std::to_string(guest->pid())
                                ? 0
                                : std::stoi(task.path().filename()));
  }
  ASSERT_EQ(ptrace(PTRACE_SEIZE, agent, 0, 0), 0);
  ASSERT_EQ(ptrace(PTRACE_INTERRUPT, agent, 0, 0), 0);
  ASSERT_EQ(waitpid(agent, nullptr, __WALL), agent);
  // The guest goes over its limit, the agent is asked for a run, and the guest maps that anew.
  guest->Write("\n");
  const std::optional<std::string> remapped = guest->ReadLine(kPatience / 2);
  ASSERT_EQ(remapped, "ready");
  ASSERT_TRUE(Check(*guest));
  // With no pager to bring it back, any page that the agent took now would stop the guest.
  const pid_t pager = PagerOf(guest->pid());
  kill(pager, SIGSTOP);
  EXPECT_EQ(ptrace(PTRACE_DETACH, agent, 0, 0), 0);
  std::this_thread::sleep_for(200ms);
  EXPECT_TRUE(Check(*guest));
  kill(pager, SIGCONT);
  EXPECT_TRUE(Eventually([&] { return ProcessMemory(guest->pid(), "RssAnon") < MiB(12); }));
  ExpectOk(*guest);
}

TEST_F(Safety, AThreadMovesNoMappingUntilThePagerHasCaughtUp) {
  for (const char* call : {"mremap", "realloc"}) {
    const auto guest = Start(Squeezed(Guest(call)));
    ASSERT_TRUE(Check(*guest));  // All that the next call needs is in memory now.
    const Bytes mapped = ProcessMemory(guest->pid(), "VmSize");
    const pid_t pager = PagerOf(guest->pid());
    kill(pager, SIGSTOP);
    guest->Write("\n");
    std::this_thread::sleep_for(200ms);
    EXPECT_EQ(ProcessMemory(guest->pid(), "VmSize"), mapped) << call;
    kill(pager, SIGCONT);
    EXPECT_EQ(guest->ReadLine(kPatience), "checked");
    EXPECT_GT(ProcessMemory(guest->pid(), "VmSize"), mapped) << call;
    ExpectOk(*guest);
  }
}

TEST_F(Safety, ProgramsOutliveUnmountAndSigterm) {
  const auto first = Start(Squeezed(Guest("churn")));
  mount().Remount();
  const auto second = Start(Squeezed(Guest("churn")));
  EXPECT_OK(mount().Kill(SIGTERM));
  ExpectOk(*first);
  ExpectOk(*second);
}

// TRUCE_KILL_ROUNDS=200 for the long run.
TEST_F(Safety, ProgramsOutliveAKillOfTheDaemonAtAnyMoment) {
  Mount({"--memory", "16M"});
  std::minstd_rand random(1);
  for (int round = NumberFromEnvironment("TRUCE_KILL_ROUNDS", 8); round > 0; --round) {
    const auto guest = Start(Run({}, Guest("churn")));
    std::this_thread::sleep_for(std::chrono::microseconds(random() % 200'000));
    mount().Kill(SIGKILL);
    std::this_thread::sleep_for(20ms);
    ExpectOk(*guest);
    ASSERT_FALSE(HasFailure()) << round << " rounds before the end";
    mount().Mount();
  }
}

TEST_F(Safety, AStoppedDaemonHoldsUpNoProgram) {
  Mount({"--memory", "16M"});
  const auto guest = Start(Run({}, Guest("hold")));
  kill(mount().pid(), SIGSTOP);
  ExpectOk(*guest);
  kill(mount().pid(), SIGCONT);
}

TEST_F(Safety, WithoutItsPagerAProgramEndsRatherThanReadZeros) {
  // The agent is still taking pages, and the kill can come at any point of that.
  for (int round = NumberFromEnvironment("TRUCE_KILL_ROUNDS", 4); round > 0; --round) {
    const auto guest = Start(Squeezed(Guest("hold")));
    kill(PagerOf(guest->pid()), SIGKILL);
    const ProcessResult result = guest->Finish(kPatience);
    EXPECT_EQ(result.exit_code, 128 + SIGKILL);
    ASSERT_NE(result.err.find("its pager (truce-pager) died"), std::string::npos) << result;
  }
}

TEST_F(Safety, TheChildOfAForkWithoutLibcNeedsNoPager) {
  Argv command = {"bash", "-c", "\"$@\" | cat", "bash"};
  for (const std::string& word : Squeezed(Guest("kill-pager-after-fork-without-libc"))) {
    command.push_back(word);
  }
  const ProcessResult result = RunProcess(command, kPatience);
  EXPECT_EQ(result.out, "ok\n") << result;
}

TEST_F(Safety, AProgramThatHasAllItsPagesDoesNotNeedItsPager) {
  const auto guest = Start(Run({}, Guest("hold-anywhere")));
  ASSERT_TRUE(Eventually([&] { return mount().Status()["processes"].size() == 1; }));
  kill(PagerOf(guest->pid()), SIGKILL);
  ASSERT_TRUE(Eventually([&] { return mount().Status()["processes"].empty(); }));
  ExpectOk(*guest);
}

TEST_F(Safety, ThePagerIgnoresSignalsAndEndsAfterItsJob) {
  const auto guest = Start(Squeezed(Guest("hold")));
  const pid_t pager = PagerOf(guest->pid());
  for (const int signal : {SIGTERM, SIGHUP, SIGINT, SIGTSTP}) kill(pager, signal);
  ExpectOk(*guest);
  EXPECT_TRUE(Eventually([&] { return ProcessMemory(pager, "RssAnon") == Bytes(0); }));
}

using Swap = Managed;

TEST_F(Swap, DamageEndsThatOneProgramWithAClearMessage) {
  const auto bystander = Start(Squeezed(Guest("hold")));
  const auto guest = Start(Squeezed(Guest("hold")));
  ASSERT_OK(
      Shell("dd if=/dev/urandom bs=1M count=8 conv=notrunc,fsync of=" + SwapOf(guest->pid())));
  const ProcessResult result = guest->Finish(kPatience);
  EXPECT_EQ(result.exit_code, 128 + SIGKILL);
  EXPECT_NE(result.err.find("could not be read back intact"), std::string::npos) << result;
  ExpectOk(*bystander);
}

TEST_F(Swap, WhenFullIsReportedLosesNothingAndRecovers) {
  const TempDir scratch;
  const fs::path swap = scratch.MakeDir("swap");
  ASSERT_OK(
      Shell(fmt::format("cd {}; truncate -s 48M disk; mkfs.ext4 -q -O ^has_journal disk;"
                        "mount -o loop disk swap; fallocate -l 32M swap/filler",
                        scratch.path().string())));
  Mount({"--swap-dir", swap});
  const auto guest = Start(Squeezed(Guest("hold-anywhere")));
  const auto swap_error = [&] { return mount().Status()["vm"]["swap_error"]; };
  ASSERT_TRUE(Eventually([&] { return swap_error() == "No space left on device"; }));
  EXPECT_TRUE(Eventually(
      [&] { return mount().Log().find("page-outs have stopped") != std::string::npos; }));
  EXPECT_TRUE(Check(*guest));
  fs::remove(swap / "filler");
  EXPECT_TRUE(Eventually([&] { return ProcessMemory(guest->pid(), "RssAnon") < MiB(12); }));
  ExpectOk(*guest);
  mount_.reset();
}

TEST_F(Swap, IsPrivateAndShrinksWhenAProgramExits) {
  const auto shell =
      Start(Squeezed({"sh", "-c", BuiltProgram("truce-guest") + " hold; exec sleep 60"}));
  const std::string swap = SwapOf(shell->pid());
  struct stat info = {};
  ASSERT_EQ(stat(swap.c_str(), &info), 0);
  EXPECT_EQ(info.st_nlink, 0);
  EXPECT_EQ(info.st_mode & 0777, 0600);
  EXPECT_TRUE(Eventually([&] { return SpaceOf(swap) > MiB(16); }));
  kill(std::stoi(ReadFile(fmt::format("/proc/{0}/task/{0}/children", shell->pid()))), SIGKILL);
  EXPECT_TRUE(Eventually([&] { return SpaceOf(swap) < MiB(1); }));
}

TEST_F(Swap, ZeroAndCompressiblePagesCostNextToNoWrites) {
  for (const char* scenario : {"hold-zeros", "hold-compressible"}) {
    const auto guest = Start(Squeezed(Guest(scenario)));
    EXPECT_LT(SpaceOf(SwapOf(guest->pid())), MiB(2));
    ExpectOk(*guest);
  }
  EXPECT_GT(mount().Stat("/vm/page_outs"), 10 * mount().Stat("/vm/swap_writes"));
}

TEST_F(Swap, UnchangedPagesAreNotWrittenAgain) {
  const auto guest = Start(Squeezed(Guest("hold")));
  for (int pass = 0; pass < 4; ++pass) ASSERT_TRUE(Check(*guest));
  EXPECT_GT(mount().Stat("/vm/page_outs"), 3 * mount().Stat("/vm/swap_writes"));
  ExpectOk(*guest);
}

TEST_F(Swap, WithoutPrepagingOnlyTouchedPagesComeBack) {
  const auto page_ins = [&](const char* prepage) {
    const int64_t before = mount().Stat("/vm/page_ins");
    const auto guest = Start(Run({"--limit", "8M", "--prepage", prepage}, Guest("read-scattered")));
    guest->Signal(SIGKILL);
    EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") == 0; }));
    return mount().Stat("/vm/page_ins") - before;
  };
  // The guest reads every other page of 4096.
  EXPECT_LT(page_ins("off"), 2500);
  EXPECT_GT(page_ins("on"), 3000);
}

class Users : public Managed {
 protected:
  static constexpr gid_t kGroup = 100;

  Argv RunFromCopy(const std::string& scenario) {
    const fs::path copy = PublicCopy();
    Argv command = Run({}, {copy / "bin/truce-guest", scenario});
    command[0] = copy / "bin/truce";
    return command;
  }
};

TEST_F(Users, AMemberOfTheGroupIsPagedWithoutPrivileges) {
  Mount({"--memory", "16M", "--group", "users"});
  Subprocess guest(RunFromCopy("ForkAndBePaged"), AsUser(kNobody, {kNobody, kGroup}));
  ExpectOk(guest);
}

TEST_F(Users, NobodyElseMayRun) {
  Mount({"--group", "users"});
  const ProcessResult result = RunProcess(RunFromCopy("hold"), kPatience, AsUser(kNobody));
  EXPECT_EQ(result.exit_code, 125);
  EXPECT_EQ(std::ranges::count(result.err, '\n'), 1) << result;
}

}  // namespace
}  // namespace truce::test
