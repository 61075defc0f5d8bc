// `truce bench fs` at a small size: that it runs, compares and cleans up. Not its figures.

#include <gmock/gmock.h>

#include <nlohmann/json.hpp>

#include "tests/support/support.h"

namespace truce::test {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;

class FsBench : public testing::Test {
 protected:
  void SetUp() override { TRUCE_NEEDS_FUSE(); }

  ProcessResult Run(const Argv& options, const SpawnOptions& spawn = {}) const {
    Argv argv = {BuiltProgram("truce"), "bench",      "fs",    "--dir",
                 dir_.path(),           "--rounds=1", "--json"};
    argv.insert(argv.end(), options.begin(), options.end());
    ProcessResult result = RunProcess(argv, std::chrono::seconds(55), spawn);
    EXPECT_TRUE(std::filesystem::is_empty(dir_.path()));
    return result;
  }

  // The contenders for which a measure has a positive `field`.
  static std::vector<std::string> Measured(const ProcessResult& result, const std::string& measure,
                                           const std::string& field) {
    EXPECT_OK(result);
    const nlohmann::json report = nlohmann::json::parse(result.out);
    std::vector<std::string> names;
    for (const auto& run : report.at("runs")) {
      if (run.at("measure") == measure && run.at(field) > 0) names.push_back(run.at("contender"));
    }
    return names;
  }

  TempDir dir_;
};

TEST_F(FsBench, TimesATreeOnBothStoresAndEveryPeer) {
  TRUCE_SKIP_UNLESS(Shell("command -v bindfs mergerfs rclone | wc -l").out == "3\n",
                    "needs bindfs, mergerfs and rclone");
  const ProcessResult result = Run({"--only=tree", "--files=40"});
  for (const char* measure : {"untar", "first_grep", "second_grep", "git_status", "rm"}) {
    EXPECT_THAT(Measured(result, measure, "speed_ratio"),
                ElementsAre("native", "directory", "rocksdb", "bindfs", "mergerfs", "rclone"));
  }
}

TEST_F(FsBench, ComparesPatternsWithTheDiskAndFindsTheHotSetAfterAScan) {
  TRUCE_SKIP_UNLESS(Shell("command -v fio").ok(), "needs fio");
  const ProcessResult result =
      Run({"--only=patterns,scan_dd", "--on=native,directory", "--memory=16M", "--runtime=20ms"});
  EXPECT_THAT(Measured(result, "cold_read", "speed_ratio"),
              ElementsAre("disk", "native", "directory"));
  EXPECT_THAT(Measured(result, "hot_random_read", "speed_ratio"),
              ElementsAre("native", "directory"));
  EXPECT_THAT(Measured(result, "scan", "min_cached_share"), ElementsAre("directory"));
}

TEST_F(FsBench, TimesRealApplicationsBesideTheNativeFilesystem) {
  TRUCE_NEEDS_ROOT();
  TRUCE_SKIP_UNLESS(Shell("command -v sqlite3 pgbench git make fio | wc -l").out == "5\n",
                    "needs sqlite3, PostgreSQL, git, make and fio");
  // PostgreSQL runs as another user.
  std::filesystem::permissions(dir_.path(), std::filesystem::perms::all);
  const ProcessResult result =
      Run({"--only=apps", "--on=native,directory", "--memory=32M", "--files=30"});
  for (const char* measure :
       {"sqlite", "pgbench", "git_clone", "git_checkout", "build", "mapped_write"}) {
    EXPECT_THAT(Measured(result, measure, "time_ratio"), ElementsAre("native", "directory"))
        << measure;
  }
}

TEST_F(FsBench, RunsOnlyTheMeasuresThatAreNamed) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_PROGRAM("fio");
  const ProcessResult result =
      Run({"--only=cold_read,rm,joined_slow", "--on=directory", "--memory=16M", "--files=50"});
  ASSERT_OK(result);
  const nlohmann::json report = nlohmann::json::parse(result.out);
  std::vector<std::string> measures;
  for (const auto& run : report.at("runs")) measures.push_back(run.at("measure"));
  EXPECT_THAT(measures, ElementsAre("cold_read", "rm", "joined_idle", "joined_slow"));
}

TEST_F(FsBench, ComparesAStoreWithItselfAtTenTimesTheSize) {
  TRUCE_SKIP_UNLESS(Shell("command -v fio").ok(), "needs fio");
  const ProcessResult result =
      Run({"--only=budget,files", "--on=rocksdb", "--memory=16M", "--runtime=20ms", "--files=20"});
  for (const std::string what : {"budget", "files"}) {
    EXPECT_THAT(Measured(result, "tenfold_" + what, "cost_ratio"), Contains("rocksdb").Times(3));
    EXPECT_THAT(Measured(result, "overhead_" + what, "overhead_bytes"),
                Contains("rocksdb").Times(2));
  }
}

TEST_F(FsBench, NamesAPeerOrAToolThatIsNotInstalled) {
  const TempDir programs;
  ASSERT_OK(Shell("ln -s /usr/bin/* . && rm -f bindfs fio", {.directory = programs.path()}));
  const SpawnOptions bare = {.environment = {"PATH=" + programs.path().string()}};
  EXPECT_THAT(Run({"--only=files", "--on=bindfs"}, bare).out, HasSubstr("Skipped bindfs"));
  EXPECT_THAT(Run({"--only=scan"}, bare).err, HasSubstr("needs fio"));
}

TEST_F(FsBench, RefusesBadOptionsInOneLine) {
  for (const char* option :
       {"--only=trees", "--on=zfs", "--memory=1M", "--runtime=inf", "--files=0"}) {
    const ProcessResult result = Run({option});
    EXPECT_EQ(result.exit_code, 1) << option;
    EXPECT_EQ(std::ranges::count(result.err, '\n'), 1) << result.err;
  }
  EXPECT_THAT(Run({"--only=tree", "--headers=/nonexistent"}).err, HasSubstr("/nonexistent"));
}

}  // namespace
}  // namespace truce::test
