#include <gmock/gmock.h>

#include <random>

#include "tests/cli/cli.h"
#include "tests/sim/simulate.h"

namespace truce::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr std::string_view kBeladysString = "A B C D A B E A B C D E";

// Nine references in ten go to `hot` pages, and the rest to pages that never come back.
std::string HotAndCold(int hot) {
  std::mt19937 random(1);
  std::string trace;
  for (int i = 0; i < 50000; ++i) {
    trace += std::to_string(random() % 10 == 0 ? hot + i : random() % hot) + '\n';
  }
  return trace;
}

TEST(Sim, CountsTheFaultsOfBeladysString) {
  const Argv options = {"--policy", "opt,fifo,lru", "--frames", "3,4"};
  EXPECT_THAT(Simulated("faults", kBeladysString, options), ElementsAre(7, 6, 9, 10, 10, 8));
  EXPECT_THAT(Simulated("frames", kBeladysString, options), ElementsAre(3, 4, 3, 4, 3, 4));
  EXPECT_THAT(Simulated("references", kBeladysString, options), testing::Each(12));
}

TEST(Sim, PrintsATableOrCsv) {
  EXPECT_EQ(Sim(kBeladysString, {"--policy", "fifo", "--frames", "3"}).out,
            "policy  frames  references  faults  miss ratio\n"
            "fifo         3          12       9      0.7500\n");
  EXPECT_EQ(Sim(kBeladysString, {"--policy", "fifo", "--frames", "3", "--csv"}).out,
            "policy,frames,references,faults,miss_ratio\nfifo,3,12,9,0.750000\n");
}

TEST(Sim, ShowsTheFramesAfterEachReference) {
  EXPECT_THAT(Sim("A B A C", {"--policy", "lru", "--frames", "2", "--steps"}).out,
              testing::StartsWith("lru with 2 frames\n"
                                  "page  fault  out  frames\n"
                                  "A     yes    -    A\n"
                                  "B     yes    -    A B\n"
                                  "A     no     -    A B\n"
                                  "C     yes    B    A C\n"));
}

TEST(Sim, TakesRangesAndSizes) {
  const auto frames = [](Argv options) {
    options.insert(options.end(), {"--policy", "lru"});
    return Simulated("frames", "1 2", options);
  };
  EXPECT_THAT(frames({"--frames", "1..3,2", "--frames", "10..35:10"}),
              ElementsAre(1, 2, 3, 10, 20, 30));
  EXPECT_THAT(frames({"--frames", "10..10000"}), testing::SizeIs(16));
  EXPECT_THAT(frames({"--memory", "1M"}), ElementsAre(256));
  EXPECT_THAT(frames({"--memory", "1M", "--page-size", "64K"}), ElementsAre(16));
}

TEST(Sim, DrawsACurveForEachPolicy) {
  TRUCE_NEEDS_PROGRAM("python3");
  const TempDir directory;
  ASSERT_OK(
      Sim(kBeladysString, {"--policy", "all", "--frames", "1..5", "--plot", directory / "p"}));
  const std::string count =
      "import sys, xml.dom.minidom as x\n"
      "curves = x.parse(sys.argv[1]).getElementsByTagName('polyline')\n"
      "print(len(curves), {len(c.getAttribute('points').split()) for c in curves})";
  EXPECT_EQ(RunProcess({"python3", "-c", count, directory / "p"}, kPatience).out, "15 {5}\n");
}

TEST(Sim, StreamsStandardInputInBoundedMemory) {
  TRUCE_NEEDS_PROGRAM("python3");
  const auto peak_kib = [](int references) {
    const std::string measure =
        "import os, sys\n"
        "print(os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[2].ru_maxrss)";
    const ProcessResult result = Shell(fmt::format(
        "seq -s, {} | python3 -c '{}' {} sim - --policy mach,lru,s3fifo --frames 100 --csv",
        references, measure, BuiltProgram("truce")));
    EXPECT_THAT(result.out, HasSubstr(fmt::format("lru,100,{0},{0},", references)));
    return std::stoi(result.out.substr(result.out.rfind('\n', result.out.size() - 2)));
  };
  EXPECT_LT(peak_kib(2'000'000), peak_kib(100'000) + 4096);
}

TEST(Draves, ASmallInactiveQueueDecaysToFifo) {
  const auto faults = Simulated("faults", HotAndCold(400),
                                {"--policy=mach,fifo,lru", "--frames=500", "--inactive=0,2/3"});
  const auto [small, large, fifo, lru] = std::tie(faults[0], faults[1], faults[2], faults[3]);
  EXPECT_GT(small, fifo * 0.95);
  EXPECT_LT(large - lru, (fifo - lru) / 4);
}

TEST(Draves, ReferenceFaultsAreFewerThanReactivationFaultsOrTlbMisses) {
  const Argv options = {"--policy=mach25,mach", "--frames=500", "--costs"};
  const auto soft_faults = Simulated("soft_faults", HotAndCold(300), options);
  EXPECT_GT(soft_faults[1], 0);
  EXPECT_LT(soft_faults[1], soft_faults[0] * 0.75);
  EXPECT_LT(soft_faults[1], Simulated("tlb_misses", HotAndCold(300), options)[1]);
}

TEST(Draves, OnlyTheTlbCostsAnythingWhileNothingIsPaged) {
  const Argv options = {"--policy=mach25,mach", "--frames=9", "--costs", "--tlb-entries=1"};
  EXPECT_THAT(Simulated("soft_faults", kBeladysString, options), ElementsAre(0, 0));
  EXPECT_THAT(Simulated("tlb_misses", kBeladysString, options), ElementsAre(12, 12));
}

TEST(Sim, WarnsOfATableThatIsReadAsAList) {
  std::string table;
  for (int i = 0; i < 30; ++i) table += fmt::format("{},7\n", i);
  EXPECT_THAT(Sim(table, {"--frames", "2"}).err, HasSubstr("--column"));
  EXPECT_EQ(Sim(table, {"--frames", "2", "--column", "2"}).err, "");
}

TEST(Sim, RefusesBadInputInOneLine) {
  EXPECT_TRUE(Refused(Sim("1\n2\n?\n", {"--frames", "2"}), "trace: line 3: "));
  EXPECT_TRUE(Refused(Sim("# nothing\n", {"--frames", "2"}), "no references"));
  EXPECT_TRUE(Refused(Sim("1", {}), "--frames"));
  for (const char* frames : {"0", "-1", "3x", "5..2", "1..9:0", "1..9999:1", ","}) {
    EXPECT_TRUE(Refused(Sim("1", {fmt::format("--frames={}", frames)}), "--frames")) << frames;
  }
  EXPECT_TRUE(Refused(Sim("1", {"--frames=2", "--policy=lfu"}), "choose from mach, "));
  EXPECT_TRUE(Refused(Sim("1", {"--frames=2", "--page-size=0"}), "--page-size"));
  EXPECT_TRUE(Refused(Sim("1", {"--frames=2", "--inactive=150%"}), "--inactive"));
  EXPECT_TRUE(Refused(Sim("1", {"--frames=2", "--penalty=0"}), "truce trace"));
  EXPECT_TRUE(Refused(Sim("1", {"--frames=2", "--json", "--csv"}), "choose one"));
  EXPECT_TRUE(Refused(Truce({"sim", "/no/such", "--frames=2"}), "No such file"));
  EXPECT_TRUE(Refused(Truce({"sim", "/", "--frames=2"}), "Is a directory"));
}

TEST(Sim, RefusesWhatDoesNotFitInMemory) {
  const auto limited = [](const std::string& source, const std::string& options) {
    return Shell(fmt::format("ulimit -v 300000; {} sim <({} 2>&-) {}", BuiltProgram("truce"),
                             source, options));
  };
  EXPECT_TRUE(Refused(limited("yes 1", "--frames 2"), "more than 2400000 references"));
  EXPECT_TRUE(Refused(limited("seq inf", "--policy fifo --frames 1000000000..1000000030"),
                      "not enough memory"));
  EXPECT_TRUE(
      Refused(Sim("1", {"--frames=1..1000:1,2001..3000:1", "--policy=all"}), "combinations"));
}

TEST(Sim, NeverDrawsOverTheTrace) {
  const TempDir directory;
  WriteFile(directory / "t", "1");
  EXPECT_TRUE(Refused(Truce({"sim", directory / "t", "--frames=2", "--plot", directory / "t"}),
                      "overwrite"));
  EXPECT_EQ(ReadFile(directory / "t"), "1");
}

}  // namespace
}  // namespace truce::test
