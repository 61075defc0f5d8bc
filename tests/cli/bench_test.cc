// The benchmarks at a small size: that they run, check their data and clean up. Not their figures.

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cli/cli.h"
#include "tools/bench/file_job.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;

class Bench : public testing::Test {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
  }

  Argv Command(Argv arguments) const {
    arguments.insert(arguments.begin(), {BuiltProgram("truce"), "bench"});
    arguments.insert(arguments.end(), {"--dir", dir_.path(), "--json"});
    return arguments;
  }

  Json Runs(const Argv& arguments) const {
    const ProcessResult result = RunProcess(Command(arguments), kPatience);
    EXPECT_OK(result);
    EXPECT_TRUE(fs::is_empty(dir_.path()));
    return Json::parse(result.out).at("runs");
  }

  TempDir dir_;
};

TEST_F(Bench, IfsComparesPenaltiesWithTheProgramOnItsOwn) {
  Json runs = Runs({"ifs", "--memory", "96M", "--heap", "48M", "--input", "32M", "--job", "cp",
                    "--sleep", "0.7s", "--touches", "2"});
  ASSERT_EQ(runs.size(), 3);
  EXPECT_EQ(runs[0]["managed"], false);
  EXPECT_EQ(runs[1]["penalty_seconds"], 0);
  EXPECT_EQ(runs[2]["penalty_seconds"], 1200);
  EXPECT_EQ(runs[2]["page_ins"], 0);
  EXPECT_GT(runs[2]["response_median_seconds"], 0);
}

TEST_F(Bench, MemorySeesTheProgramItsPagerAndTheDaemon) {
  Json copy = Runs({"memory", "--memory", "48M", "--heap", "64M", "--times", "1"}).at(1);
  for (const char* part : {"daemon_bytes", "program_bytes", "pager_bytes"}) {
    EXPECT_GT(copy[part], 0) << part;
  }
}

TEST_F(Bench, OverheadComparesWithNativeAndPagesAHeapIn) {
  Json runs = Runs({"overhead", "--only", "commands,page-in", "--rounds", "1", "--heap", "16M"});
  EXPECT_GT(runs.at(0)["ratio"], 0);
  EXPECT_GT(runs.at(1)["truce_seconds"], 0);
}

TEST_F(Bench, LeavesNothingBehindWhenItIsStopped) {
  for (const int signal : {SIGINT, SIGKILL}) {
    Subprocess bench(Command({"ifs", "--memory", "32M", "--sleep", "1m"}));
    ASSERT_TRUE(
        Eventually([&] { return bench.ErrorOutput().find("sleeping") != std::string::npos; }));
    bench.Signal(signal);
    EXPECT_EQ(bench.Finish(kPatience).exit_code, 128 + signal);
    EXPECT_TRUE(signal == SIGKILL || fs::is_empty(dir_.path()));
    EXPECT_TRUE(
        Eventually([&] { return fs::is_empty(dir_.path()) && !AnyProcessMentions(dir_.path()); }));
  }
}

TEST_F(Bench, RefusesBadOptionsInOneLine) {
  const auto run = [&](const Argv& arguments) { return RunProcess(Command(arguments), kPatience); };
  EXPECT_TRUE(Refused(run({"ifs", "--job", "dd"}), "is not a job"));
  EXPECT_TRUE(Refused(run({"ifs", "--touches", "0"}), "is not a count"));
  EXPECT_TRUE(Refused(run({"ifs", "--memory", "1M"}), "too small"));
  EXPECT_TRUE(Refused(run({"ifs", "--input", "1P"}), "choose another --dir"));
  EXPECT_TRUE(Refused(run({"overhead", "--only", "perl"}), "is not a workload"));
  EXPECT_TRUE(fs::is_empty(dir_.path()));
}

TEST(FileJob, NoticesAWrongByte) {
  for (const auto kind : {FileJob::Kind::kSort, FileJob::Kind::kCopy}) {
    const TempDir dir;
    const absl::StatusOr<FileJob> job = FileJob::Prepare(kind, dir.path(), MiB(1));
    ASSERT_OK(job->Run());
    EXPECT_OK(job->CheckOutput());
    ASSERT_OK(job->Run());
    std::string output = ReadFile(dir / "output.txt");
    output[1000] ^= 1;
    WriteFile(dir / "output.txt", output);
    EXPECT_FALSE(job->CheckOutput().ok());
  }
}

TEST(InteractiveProgram, NoticesAWrongByte) {
  TRUCE_NEEDS_ROOT();
  auto program = InteractiveProgram::Start({BuiltProgram("truce-interactive")}, MiB(1));
  ASSERT_OK(program->Touch());
  // The heap is its one mapping of a little over 1 MiB.
  ASSERT_OK(Shell(fmt::format(R"(
    while IFS='- ' read -r from to mode _; do
      if [[ $mode == rw ]] && (((16#$to - 16#$from) >> 20 == 1)); then
        printf wrong | dd of=/proc/{0}/mem bs=1 seek=$((16#$from + 500000)) conv=notrunc
      fi
    done </proc/{0}/maps)",
                              program->pid())));
  EXPECT_NE(MessageOf(program->Finish()).find("wrong data"), std::string::npos);
}

}  // namespace
}  // namespace truce::test
