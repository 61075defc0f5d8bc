// The benchmarks that mount with no flags, at a small size: that they run, check their data and
// clean up. Not their figures.

#include "tests/bench/bench.h"

namespace truce::test {
namespace {

class AutomaticBench : public Bench {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
    TRUCE_NEEDS_CGROUPS();
    // Some programs run as an ordinary user.
    std::filesystem::permissions(dir_.path(), std::filesystem::perms::all);
  }
};

TEST_F(AutomaticBench, ProtectComparesRootsAndAnOrdinaryUsersMountWithACap) {
  const nlohmann::json runs =
      Runs({"protect", "--memory=128M", "--heap=16M", "--input=8M", "--grow=8M", "--job=cp",
            "--bursts=1", "--actions=3", "--pause=0.1s", "--only=auto,unprivileged,capped"});
  ASSERT_EQ(runs.size(), 3);
  for (const nlohmann::json& run : runs) {
    EXPECT_EQ(run.at("touches"), 3);
    EXPECT_GT(run.at("p99_to_capped"), 0);
    EXPECT_GT(run.at("growth_max_seconds"), 0);
  }
}

TEST_F(AutomaticBench, ProtectSeesTheFaultsOfAHeapThatDoesNotFit) {
  const nlohmann::json runs =
      Runs({"protect", "--memory=64M", "--heap=63M", "--input=8M", "--job=grep", "--bursts=4",
            "--actions=1", "--pause=0.3s", "--only=linux"});
  EXPECT_GT(runs.at(0).at("major_faults"), 0);
}

TEST_F(AutomaticBench, DesktopUsesChromiumAndRedisBesideEachJob) {
  for (const char* program : {"chromium", "redis-server", "rsync", "make"}) {
    TRUCE_NEEDS_PROGRAM(program);
  }
  const nlohmann::json runs =
      Runs({"desktop", "--page=4M", "--database=1M", "--input=1M", "--job=tar+rsync+build",
            "--bursts=1", "--actions=3", "--pause=0.1s", "--only=auto"});
  ASSERT_EQ(runs.size(), 2);
  EXPECT_EQ(runs[0].at("program"), "Chromium");
  EXPECT_EQ(runs[1].at("program"), "Redis");
  for (const nlohmann::json& run : runs) EXPECT_EQ(run.at("actions"), 3);
}

TEST_F(AutomaticBench, LendWakesAStaticProgramAndTimesTwoBusyOnes) {
  TRUCE_NEEDS_PROGRAM("cc");
  const nlohmann::json runs = Runs({"lend", "--memory=64M", "--heap=8M", "--time=0.2s"});
  ASSERT_EQ(runs.size(), 3);
  EXPECT_GT(runs[0].at("wake_seconds"), 0);
  EXPECT_GT(runs[1].at("p99_to_unadopted"), 0);
}

TEST_F(AutomaticBench, OnePassLooksAtTheHeapOnBothBackEnds) {
  const nlohmann::json runs = Runs({"one-pass", "--memory=64M", "--heap=8M", "--times=1",
                                    "--penalty=0.1s", "--only=adopted,truce"});
  for (const char* contender : {"adopted", "truce"}) {
    EXPECT_GT(RunOf(runs, contender).at("least_resident_share"), 0);
  }
}

TEST_F(AutomaticBench, TrackingMeasuresTheDaemonBeforeAndAfterTheAdoption) {
  const nlohmann::json run =
      Runs({"tracking", "--memory=64M", "--processes=5", "--penalty=1s", "--time=0.25s"}).at(0);
  EXPECT_GT(run.at("unadopted_core_share"), 0);
  EXPECT_GT(run.at("pressure_core_share"), 0);
}

}  // namespace
}  // namespace truce::test
