// Recordings that are written here, so that the right answer is known.

#include <gmock/gmock.h>

#include "tests/cli/cli.h"
#include "tests/sim/simulate.h"

namespace truce::test {
namespace {

constexpr int64_t kPagesAMiB = 256;

class Script {
 public:
  void Wait(int seconds) { now_ += seconds * int64_t{1'000'000}; }
  void Scan(int file, int mebibytes) {
    for (int block = 0; block < mebibytes * 4; ++block) {
      Add(fmt::format("read {} {} 0xffffffffffffffff 1", file, block));
    }
  }
  void RunJob(int mebibytes, std::string_view penalty = "-") {
    Add(fmt::format("job 1 {} 0 0 {} {}", mebibytes * kPagesAMiB, now_, penalty));
  }
  void Add(std::string_view event) { text += fmt::format("{} {}\n", now_++, event); }

  std::string text = "truce-trace 1\n0 budget 16384 1200000000\n";

 private:
  int64_t now_ = 0;
};

// A program of 40 MiB sleeps for a minute, while a file of 40 MiB is read ten times.
std::string EditorAndFileJob(std::string_view penalty = "-") {
  Script script;
  script.RunJob(40, penalty);
  script.Wait(60);
  for (int pass = 0; pass < 10; ++pass) script.Scan(1, 40);
  script.RunJob(40, penalty);
  return script.text;
}

TEST(Replay, ThePenaltyTradesFileMissesForPageIns) {
  const Argv options = {"--memory=64M", "--penalty=0,59s,61s,inf"};
  const auto page_ins = Simulated("page_ins", EditorAndFileJob(), options);
  const auto misses = Simulated("file_misses", EditorAndFileJob(), options);
  EXPECT_THAT(page_ins, testing::ElementsAre(testing::Gt(16 * kPagesAMiB), page_ins[0], 0, 0));
  EXPECT_EQ(misses[0], 40 * kPagesAMiB);
  EXPECT_GT(misses[2], 4 * misses[0]);
}

TEST(Replay, AnAmpleBudgetHasOnlyFirstReads) {
  EXPECT_THAT(Simulated("faults", EditorAndFileJob(), {"--memory=96M"}),
              testing::ElementsAre(10240, 10240, 10240));
}

TEST(Replay, AJobsOwnPenaltyCounts) {
  EXPECT_GT(Simulated("page_ins", EditorAndFileJob("0"), {"--memory=64M", "--penalty=inf"})[0], 0);
}

TEST(Replay, GoesAroundTheRecordedSettingsUnlessTold) {
  EXPECT_THAT(Simulated("frames", EditorAndFileJob(), {"--penalty=0"}),
              testing::ElementsAre(4096, 8192, 16384, 32768));
}

TEST(Replay, StartsWithWhatWasCachedAndForgetsWhatIsDropped) {
  Script script;
  script.Add("cached 1 0 0xff 0");
  script.Add("write 1 1 0xf 0");
  script.Add("read 1 0 0x1ff 0");
  script.Add("read 1 1 0xf 0");
  script.Add("drop 1 1");
  script.Add("read 1 1 0xf 0");
  EXPECT_EQ(Simulated("file_misses", script.text, {})[0], 1 + 4);
}

TEST(Replay, MruKeepsMostOfALoopAndLruNone) {
  Script script;
  for (int pass = 0; pass < 10; ++pass) script.Scan(1, 80);
  const auto misses =
      Simulated("file_misses", script.text, {"--policy=lru,mru", "--memory=64M", "--penalty=0"});
  EXPECT_EQ(misses[0], 800 * kPagesAMiB);
  EXPECT_LT(misses[1], misses[0] * 0.4);
}

TEST(Replay, KnowsAScanThatHitTheCacheOfTheRecording) {
  const auto misses = [](int streamed) {
    Script script;
    for (int i = 0; i < 3200; ++i) {
      script.Add(fmt::format("read 1 {} 0xffffffffffffffff {}", i % 320, streamed));
    }
    return Simulated("file_misses", script.text, {"--memory=64M", "--penalty=0"})[0];
  };
  EXPECT_LT(misses(0), 3200 * 64 * 0.9);
  EXPECT_NEAR(misses(0), misses(1), 3200);
}

TEST(Replay, RefusesWhatAMountCannotDo) {
  EXPECT_TRUE(Refused(Sim(Script().text, {"--policy=opt"}), "for a mount"));
  EXPECT_TRUE(Refused(Sim(Script().text, {"--memory=1M"}), "16 MiB"));
  EXPECT_TRUE(Refused(Sim(Script().text, {"--steps"}), "--steps"));
}

}  // namespace
}  // namespace truce::test
