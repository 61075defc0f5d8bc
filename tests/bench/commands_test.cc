// The benchmarks at a small size: that they run, check their data and clean up. Not their figures.

#include <csignal>

#include "tests/bench/bench.h"
#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"
#include "vmarb/host/cgroup.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;

TEST_F(Bench, IfsComparesPenaltiesWithTheProgramOnItsOwn) {
  Json runs = Runs({"ifs", "--memory", "96M", "--heap", "48M", "--input", "32M", "--job", "cp",
                    "--sleep", "0.3s", "--touches", "2"});
  ASSERT_EQ(runs.size(), 3);
  EXPECT_EQ(runs[0]["managed"], false);
  EXPECT_EQ(runs[1]["penalty_seconds"], 0);
  EXPECT_EQ(runs[2]["penalty_seconds"], 1200);
  EXPECT_EQ(runs[2]["page_ins"], 0);
  EXPECT_GT(runs[2]["response_median_seconds"], 0);
  EXPECT_GT(runs[2]["save_p99_seconds"], 0);
}

TEST_F(Bench, MemorySeesTheProgramItsPagerAndTheDaemon) {
  Json copy = Runs({"memory", "--memory", "48M", "--heap", "64M", "--times", "1"}).at(1);
  for (const char* part : {"daemon_bytes", "program_bytes", "pager_bytes"}) {
    EXPECT_GT(copy[part], 0) << part;
  }
}

TEST_F(Bench, OverheadComparesWithNativeAndPagesAHeapIn) {
  Json runs = Runs({"overhead", "--only", "g++,page-in", "--rounds", "1", "--heap", "16M"});
  EXPECT_GT(runs.at(0)["ratio"], 0);
  EXPECT_GT(runs.at(1)["truce_seconds"], 0);
}

TEST_F(Bench, OverheadMakesTheSwapThatTheKernelBackEndNeeds) {
  TRUCE_NEEDS_CGROUPS();
  Json runs = Runs({"overhead", "--with-linux", "--pager", "kernel", "--only", "commands",
                    "--rounds", "1", "--heap", "4M"});
  EXPECT_EQ(runs.at(0)["pager"], "kernel");
  EXPECT_GT(runs.at(0)["ratio"], 0);
}

TEST_F(Bench, OutgrowSeesAHeapOfTwiceTheBudgetPaged) {
  const Json runs = Runs({"outgrow", "--memory", "24M", "--times", "2"});
  ASSERT_EQ(runs.size(), 3);
  for (const Json& run : runs) EXPECT_GT(run["peak_bytes"], MiB(12).count());
}

TEST_F(Bench, PremoRunsEachPolicyOnAnObjectThatIsPaged) {
  const Json runs = Runs({"premo", "--memory", "12M", "--rounds", "1"});
  ASSERT_EQ(runs.size(), 4);
  EXPECT_EQ(runs[3]["policy"], "mru");
  for (const Json& run : runs) EXPECT_GT(run["page_ins"], 0);
}

TEST_F(Bench, IfsHoldsLinuxToItsLimitsWithEachJob) {
  TRUCE_NEEDS_CGROUPS();
  Json runs =
      Runs({"ifs",     "--with-linux", "--memory",  "96M",   "--heap",   "16M",    "--input",
            "96M",     "--cap",        "32M",       "--job", "grep,cp",  "--only", "linux,capped",
            "--sleep", "0.3s",         "--touches", "1",     "--rounds", "1"});
  ASSERT_EQ(runs.size(), 4);
  EXPECT_EQ(runs[1]["job"], "cp");
  EXPECT_LE(RunOf(runs, "linux")["cache_max_bytes"], MiB(96).count());
  EXPECT_LE(RunOf(runs, "capped")["cache_max_bytes"], MiB(34).count());
  EXPECT_GT(RunOf(runs, "linux")["cache_max_bytes"], MiB(34).count());
}

TEST_F(Bench, EcdRunsRealToolsOverFixedAndVariableCaches) {
  for (const char* tool : {"vim", "g++", "gdb"}) TRUCE_NEEDS_PROGRAM(tool);
  Json runs = Runs({"ecd", "--modules", "1", "--loops", "1", "--fixed-cache", "16M"});
  ASSERT_EQ(runs.size(), 3);
  EXPECT_GT(runs[0]["debug_seconds"], 0);
  EXPECT_EQ(runs[1]["fixed_cache_bytes"], MiB(16).count());
  EXPECT_GT(runs[2]["cache_max_bytes"], 0);
}

TEST_F(Bench, ElasticSeesAnIdleHeapLentAndBroughtBack) {
  Json run = Runs({"elastic", "--memory", "64M", "--penalty", "0", "--time", "1s"}).at(0);
  EXPECT_GT(run["reads_a_second"], 0);
  EXPECT_GT(run["page_ins"], 0);
}

TEST_F(Bench, ReadsAreTimedOnTruceAndOnLinux) {
  TRUCE_NEEDS_CGROUPS();
  Json runs = Runs({"reads", "--with-linux", "--only", "truce,capped", "--memory", "64M", "--heap",
                    "4M", "--reads", "5", "--rounds", "1"});
  for (const char* contender : {"truce", "capped"}) {
    EXPECT_GT(RunOf(runs, contender)["cold_p99_seconds"], 0);
    EXPECT_GT(RunOf(runs, contender)["cached_p99_seconds"], 0);
  }
}

TEST_F(Bench, IdleAddsUpTheDaemonPagersAndAgents) {
  Json runs = Runs({"idle", "--programs", "2", "--rounds", "1", "--time", "0.5s"});
  ASSERT_EQ(runs.size(), 4);
  double sum = 0;
  for (const int part : {0, 1, 2}) sum += runs[part]["core_share"].get<double>();
  EXPECT_NEAR(runs[3]["core_share"], sum, 1e-9);
  EXPECT_GT(sum, 0);
}

TEST_F(Bench, ProcessesComparesEachOperation) {
  Json runs =
      Runs({"processes", "--memory", "48M", "--programs", "10", "--heap", "3M", "--rounds", "1"});
  EXPECT_EQ(runs.size(), 4);
  for (const Json& run : runs) EXPECT_GT(run["ratio"], 0) << run;
}

TEST_F(Bench, ProbeRunsTheCommandHereAndJoinsThisMountsBudget) {
  const TestMount mount;
  const ProcessResult result =
      Run({"probe", "--heap", "8M", "--sleep", "0.1s", "--", "sh", "-c",
           "echo chatter; sleep 0.5; $0 status . >status", BuiltProgram("truce")},
          {.directory = mount.path()});
  ASSERT_OK(result);
  EXPECT_EQ(result.err, "chatter\n");
  EXPECT_NE(ReadFile(mount / "status").find("truce-interact"), std::string::npos);
  EXPECT_EQ(Json::parse(result.out)["runs"][0]["contender"], "truce");
}

TEST_F(Bench, ProbeGivesItsFiguresAndFailsWhenTheCommandDoes) {
  const ProcessResult result =
      Run({"probe", "--native", "--heap", "1M", "--", "sh", "-c", "exit 3"});
  EXPECT_EQ(result.exit_code, 1);
  EXPECT_EQ(result.err, "truce: \"sh\" ended with status 3\n");
  EXPECT_GT(Json::parse(result.out)["runs"][0]["response_max_seconds"], 0);
}

TEST_F(Bench, ProbeEndsTheCommandsChildrenAtItsLimitAndWhenStopped) {
  const std::string job = "(touch $0/started; sleep 600; true) & wait";
  for (const bool stop : {false, true}) {
    const TempDir marks;
    Subprocess bench(Command({"probe", "--native", "--heap", "1M", "--for", stop ? "inf" : "3s",
                              "--", "sh", "-c", job, marks.path()}));
    ASSERT_TRUE(Eventually([&] { return fs::exists(marks / "started"); }));
    if (stop) bench.Signal(SIGINT);
    EXPECT_EQ(bench.Finish(kPatience).exit_code, stop ? 128 + SIGINT : 0);
    EXPECT_TRUE(Eventually([&] { return !AnyProcessMentions(marks.path()); }));
  }
}

TEST_F(Bench, LeavesNothingBehindWhenItIsStopped) {
  TRUCE_NEEDS_CGROUPS();
  for (const int signal : {SIGINT, SIGKILL}) {
    Subprocess bench(Command({"ifs", "--with-linux", "--only", "truce", "--job", "grep", "--memory",
                              "64M", "--heap", "8M", "--input", "8M", "--sleep", "1m"}));
    ASSERT_TRUE(
        Eventually([&] { return bench.ErrorOutput().find("sleeping") != std::string::npos; }));
    const fs::path scratch = fs::directory_iterator(dir_.path())->path();
    const fs::path cgroup = MemoryCgroup::Own()->directory / scratch.filename();
    const auto swapping = [&] {
      return ReadFile("/proc/swaps").find(scratch) != std::string::npos;
    };
    EXPECT_TRUE(fs::exists(cgroup) && swapping());
    bench.Signal(signal);
    EXPECT_EQ(bench.Finish(kPatience).exit_code, 128 + signal);
    EXPECT_TRUE(signal == SIGKILL || fs::is_empty(dir_.path()));
    EXPECT_TRUE(
        Eventually([&] { return fs::is_empty(dir_.path()) && !AnyProcessMentions(dir_.path()); }));
    EXPECT_FALSE(fs::exists(cgroup) || swapping());
  }
}

TEST_F(Bench, RefusesBadOptionsInOneLine) {
  EXPECT_TRUE(Refused(Run({"ifs", "--job", "sort,dd"}), "is not a job"));
  EXPECT_TRUE(Refused(Run({"ifs", "--touches", "0"}), "is not a count"));
  EXPECT_TRUE(Refused(Run({"ifs", "--memory", "1M"}), "too small"));
  EXPECT_TRUE(Refused(Run({"ifs", "--input", "1P"}), "choose another --dir"));
  EXPECT_TRUE(Refused(Run({"ifs", "--sleep", "1s,inf"}), "must end"));
  EXPECT_TRUE(Refused(Run({"ifs", "--only", "capped"}), "without --with-linux"));
  EXPECT_TRUE(Refused(Run({"ifs", "--report", dir_ / "absent/a.html"}), "No such file"));
  EXPECT_TRUE(Refused(Run({"elastic", "--with-linux", "--cap", "1M"}), "too small"));
  EXPECT_TRUE(Refused(Run({"ecd", "--fixed-cache", "16M,1G"}), "does not suit"));
  EXPECT_TRUE(Refused(Run({"idle", "--memory", "64M"}), "need a budget of"));
  EXPECT_TRUE(Refused(Run({"overhead", "--only", "perl"}), "is not a workload"));
  EXPECT_TRUE(Refused(Run({"overhead", "--pager", "disk"}), "is not a pager"));
  EXPECT_TRUE(Refused(Run({"protect", "--grow", "200M"}), "give more --memory"));
  EXPECT_TRUE(Refused(Run({"protect", "--only", "bindfs"}), "is not a contender"));
  EXPECT_TRUE(Refused(Run({"desktop", "--job", "tar+zip"}), "is not a job"));
  EXPECT_TRUE(Refused(Run({"tracking", "--memory", "64M"}), "of --memory"));
  EXPECT_TRUE(Refused(Run({"probe", "--", "no-such-program"}), "no such program"));
  EXPECT_TRUE(Refused(Run({"probe", "--mount", "/", "--", "true"}), "not a Truce mount"));
  EXPECT_TRUE(fs::is_empty(dir_.path()));
}

TEST_F(Bench, WithLinuxNeedsRoot) {
  const TempDir home;
  fs::permissions(dir_.path(), fs::perms::all);
  Argv command = Command({"ifs", "--with-linux"});
  command[0] = PublicTruce(home);
  EXPECT_TRUE(Refused(RunProcess(command, kPatience, AsUser(kNobody)), "needs root"));
}

}  // namespace
}  // namespace truce::test
