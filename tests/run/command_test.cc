// `truce run` as a command, and its share of the budget.

#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "tests/run/managed.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;
namespace fs = std::filesystem;

using Command = Managed;

TEST_F(Command, PassesOnStatusInputAndSignalsAsEnvDoes) {
  Subprocess shell(Run({}, {"sh", "-c", "read x; echo $x $$; exit 7"}));
  shell.Write("word\n");
  const ProcessResult result = shell.Finish(kPatience);
  EXPECT_EQ(result.exit_code, 7);
  EXPECT_EQ(result.out, fmt::format("word {}\n", shell.pid()));

  const auto guest = Start(Squeezed(Guest("hold")));
  guest->Signal(SIGINT);
  ASSERT_TRUE(guest->AwaitExit(kPatience));
  EXPECT_EQ(guest->Finish(kPatience).exit_code, 128 + SIGINT);
}

TEST_F(Command, LeavesNoDescriptorChildOrSignalSettingBehind) {
  const Argv look = {"sh", "-c",
                     "cat /proc/$$/task/$$/children | wc -w; ls /proc/self/fd;"
                     "grep -E '^Sig(Blk|Ign)' /proc/self/status"};
  const ProcessResult managed = RunProcess(Run({}, look), kPatience);
  EXPECT_OK(managed);
  const std::string native = RunProcess(look, kPatience).out;
  EXPECT_EQ(managed.out.substr(1), native.substr(1));
  EXPECT_LE(managed.out[0], '2');
}

TEST_F(Command, ThePagerSleepsWithItsProgramAndWakesWithIt) {
  auto program = InteractiveProgram::Start(Run({}, {BuiltProgram("truce-interactive")}), MiB(2));
  ASSERT_OK(program);
  ASSERT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") > MiB(2).count(); }));
  const std::string schedule = fmt::format("/proc/{}/schedstat", PagerOf(program->pid()));
  EXPECT_TRUE(Eventually([&] {
    const std::string before = ReadFile(schedule);
    std::this_thread::sleep_for(600ms);
    return ReadFile(schedule) == before;
  }));
  ASSERT_OK(program->Grow(MiB(40)));
  EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") > MiB(40).count(); }, 5s));
}

TEST_F(Command, NamesWhatIsWrongAndExitsAsEnvDoes) {
  const std::vector<std::tuple<Argv, Argv, int, std::string>> cases = {
      {{}, {"no-such-program"}, 127, "No such file"},
      {{}, {"/etc/passwd"}, 126, "Permission denied"},
      {{"--limit", "lots"}, {"true"}, 125, "\"lots\" is not a size"},
      {{"--limit", "1M"}, {"true"}, 125, "too small"},
      {{"--penalty", "soon"}, {"true"}, 125, "\"soon\" is not a time"},
      {{"--prepage", "maybe"}, {"true"}, 125, "on or off"},
  };
  for (const auto& [options, program, exit_code, cause] : cases) {
    const ProcessResult result = RunProcess(Run(options, program), kPatience);
    EXPECT_EQ(result.exit_code, exit_code) << result;
    EXPECT_NE(result.err.find(cause), std::string::npos) << result;
    EXPECT_EQ(std::ranges::count(result.err, '\n'), 1) << result;
  }
}

TEST_F(Command, RunsStaticAndSetuidProgramsUnmanagedWithOneWarning) {
  const fs::path setuid = mount().scratch() / "setuid";
  const fs::path script = mount().scratch() / "script";
  ASSERT_OK(
      Shell(fmt::format("cp /bin/true {0}; chown nobody {0}; chmod u+s {0};"
                        "echo '#! {2}' >{1}; chmod +x {1}",
                        setuid.string(), script.string(), BuiltProgram("truce-static"))));
  for (const fs::path& program : {fs::path(BuiltProgram("truce-static")), script, setuid}) {
    const ProcessResult result = RunProcess(Run({}, {program}), kPatience);
    EXPECT_OK(result);
    EXPECT_NE(result.err.find(program == setuid ? "setuid" : "statically"), std::string::npos);
    EXPECT_EQ(std::ranges::count(result.err, '\n'), 1) << result;
  }
}

TEST_F(Command, WorksFromAPathWithSpacesAndInsideAnotherJob) {
  const fs::path copy = mount().scratch().MakeDir("my tools");
  const fs::path build = fs::path(BuiltProgram("truce")).parent_path().parent_path();
  fs::create_directory(copy / "bin");
  fs::copy(build / "bin/truce", copy / "bin");
  fs::copy(build / "lib", copy / "lib", fs::copy_options::recursive);
  Argv inner = Squeezed(Guest("hold"));
  inner[0] = copy / "bin/truce";
  ExpectOk(*Start(Run({}, inner)));
}

TEST_F(Command, APolicyChoosesWhichOfTheJobsPagesGo) {
  const auto page_ins_of_a_loop = [&](const char* policy) {
    const int64_t before = mount().Stat("/vm/page_ins");
    const auto guest = Start(Run({"--limit", "30M", "--policy", policy}, Guest("hold-anywhere")));
    for (int pass = 0; pass < 6; ++pass) {
      EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/swapped_bytes") > MiB(3).count(); }));
      EXPECT_TRUE(Check(*guest));
    }
    ExpectOk(*guest);
    EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") == 0; }));
    return mount().Stat("/vm/page_ins") - before;
  };
  EXPECT_LT(page_ins_of_a_loop("mru"), page_ins_of_a_loop("fifo"));
  const ProcessResult unknown = RunProcess(Run({"--policy", "opt"}, {"true"}), kPatience);
  EXPECT_EQ(unknown.exit_code, 125);
  EXPECT_NE(unknown.err.find("opt"), std::string::npos);
}

TEST_F(Command, AProgramThatGrowsByNewMappingsIsSlowedToThePaceOfSwap) {
  // It grows freely while its pager waits for a processor, so one run can end far over the limit.
  EXPECT_TRUE(Eventually([&] {
    const auto guest = Start(Squeezed(Guest("grow-in-pieces")));
    const Bytes resident = ProcessMemory(guest->pid(), "RssAnon");
    ExpectOk(*guest);
    // Of 160 MiB, nearly all were taken before it was done.
    return resident < MiB(32);
  }));
}

TEST_F(Command, StatusListsChildrenUntilTheyEnd) {
  const auto shell = Start(Squeezed({"sh", "-c", BuiltProgram("truce-guest") + " hold; exit"}));
  EXPECT_TRUE(Eventually([&] {
    const nlohmann::json processes = mount().Status()["processes"];
    return processes.size() == 2 && processes[0]["pid"] == shell->pid() &&
           processes[1]["command"] == "truce-guest" && processes[1]["swapped_bytes"] > 20 << 20;
  })) << mount().Status();
  ExpectOk(*shell);
  EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") == 0; }));
  EXPECT_GT(mount().Stat("/vm/page_outs"), 0);
}

// A program of 32 MiB in a budget of 64, beside a job that reads a file of 80 again and again.
class Arbitration : public Managed {
 protected:
  void Begin(Argv options, const Argv& run_options = {}) {
    options.insert(options.end(), {"--memory", "64M"});
    WriteFile(Mount(options) / "large", RandomBytes(MiB(80), 1));
    guest_ = Start(Run(run_options, Guest("hold-anywhere")));
  }
  bool ReadFileUntil(const std::function<bool()>& condition) {
    return Eventually(
        [&] { return ReadFile(mount() / "large").size() == 80 << 20 && condition(); });
  }
  bool LosesItsMemory() {
    return ReadFileUntil([&] { return ProcessMemory(guest_->pid(), "RssAnon") < MiB(12); });
  }
  void ExpectItKeepsItsMemory() {
    int passes = 0;
    ASSERT_TRUE(ReadFileUntil([&] { return ++passes == 4; }));
    ASSERT_TRUE(Check(*guest_));
    EXPECT_EQ(mount().Stat("/vm/page_outs"), 0);
    EXPECT_EQ(mount().Stat("/vm/reference_faults"), 0);
    EXPECT_EQ(mount().Stat("/file/granted"), 0);
  }
  void TearDown() override {
    if (guest_) ExpectOk(*guest_);
  }

  std::unique_ptr<Subprocess> guest_;
};

TEST_F(Arbitration, FilesTakeNothingUntilThePenaltyIsLowered) {
  Begin({"--penalty", "20m"});
  ExpectItKeepsItsMemory();
  EXPECT_GT(mount().Stat("/file/asks"), 0);
  ASSERT_OK(Truce({"set", mount().path(), "penalty=0"}));
  EXPECT_TRUE(LosesItsMemory());
  EXPECT_GT(mount().Stat("/file/granted"), 0);
}

TEST_F(Arbitration, AProgramIdlePastThePenaltyLendsItsMemoryAndGetsItBack) {
  Begin({"--penalty", "1s"});
  ASSERT_TRUE(LosesItsMemory());
  ASSERT_OK(Truce({"set", mount().path(), "penalty=inf"}));
  ASSERT_TRUE(Check(*guest_));
  EXPECT_TRUE(Eventually([&] { return mount().Stat("/file/resident_bytes") < 32 << 20; }));
  EXPECT_GT(mount().Stat("/vm/granted"), 0);
  EXPECT_GT(mount().Stat("/vm/page_ins"), 0);
}

TEST_F(Arbitration, AJobsOwnPenaltyStandsInForTheMounts) {
  Begin({"--penalty", "inf"}, {"--penalty", "0"});
  EXPECT_TRUE(LosesItsMemory());
}

TEST_F(Arbitration, AFixedCacheNeverTakesAProgramsShare) {
  Begin({"--penalty", "0", "--fixed-cache", "16M"});
  ExpectItKeepsItsMemory();
}

TEST_F(Arbitration, ARunningProgramLendsWhatItDoesNotUseAndKeepsTheRest) {
  TRUCE_NEEDS_PROGRAM("python3");
  WriteFile(Mount({"--memory", "96M", "--penalty", "1s"}) / "large", RandomBytes(MiB(80), 1));
  guest_ = Start(Run({}, {"python3", "-uc", R"(
import os, select, sys, zlib
cold, hot = os.urandom(40 << 20), os.urandom(12 << 20)
sums = zlib.adler32(cold), zlib.adler32(hot)
print('ready')
while not select.select([sys.stdin], [], [], 0.05)[0]: assert zlib.adler32(hot) == sums[1]
print('ok' if zlib.adler32(cold) == sums[0] else 'wrong'))"}));
  EXPECT_TRUE(ReadFileUntil([&] { return mount().Stat("/vm/swapped_bytes") > 24 << 20; }));
  EXPECT_GT(mount().Stat("/vm/reference_faults"), 0);
  EXPECT_LT(mount().Stat("/vm/page_ins"), ToFrames(MiB(4)).count());
}

TEST_F(Arbitration, ABatchJobsHeapGoesBeforeAnEditors) {
  Mount({"--memory", "64M"});
  guest_ = Start(Run({}, Guest("hold-anywhere")));
  const auto batch = Start(Run({"--penalty", "0"}, Guest("hold-anywhere")));
  EXPECT_TRUE(Eventually([&] { return ProcessMemory(batch->pid(), "RssAnon") < MiB(28); }));
  EXPECT_GT(ProcessMemory(guest_->pid(), "RssAnon"), MiB(32));
  ExpectOk(*batch);
}

TEST_F(Arbitration, JobsThatThrashAreHeldBackInTurnsAndAllFinish) {
  Mount({"--memory", "32M"});
  guest_ = Start(Run({}, Guest("hold-anywhere")));
  const auto other = Start(Run({}, Guest("hold-anywhere")));
  std::set<pid_t> held_back;
  Eventually([&] {
    guest_->Write("\n");
    other->Write("\n");
    const nlohmann::json status = mount().Status();
    for (const auto& process : status["processes"]) {
      if (process["held_back"]) held_back.insert(process["pid"].get<pid_t>());
    }
    return held_back.size() == 2;
  });
  EXPECT_EQ(held_back, (std::set{guest_->pid(), other->pid()}));
  ASSERT_OK(Truce({"set", mount().path(), "memory=256M"}));
  EXPECT_OK(other->Finish(kPatience));
  EXPECT_OK(std::exchange(guest_, nullptr)->Finish(kPatience));
}

}  // namespace
}  // namespace truce::test
