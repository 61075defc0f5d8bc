// Each policy on a string that is short enough to follow on paper.

#include <gtest/gtest.h>

#include <cctype>
#include <map>
#include <string>

#include "tests/policy/memory.h"

namespace truce {
namespace {

constexpr std::string_view kBelady = "ABCDABEABCDE";

struct Worked {
  int faults;
  std::string victims;
  std::string writes;
};

// In `script` a capital reads a page, a small letter writes it, and a full stop is a tick.
Worked Work(std::string_view policy, size_t frames, std::string_view script,
            PolicySettings settings = {}) {
  settings.owner_ticks = true;
  TestMemory memory(policy, frames, {script.begin(), script.end()}, settings);
  for (const char step : script) {
    if (step == '.') {
      memory.policy->Tick();
      continue;
    }
    memory.Use(std::toupper(step));
    if (std::islower(step) != 0) memory.policy->SetDirty(std::toupper(step), true);
  }
  return {memory.faults,
          {memory.victims.begin(), memory.victims.end()},
          {memory.writes.begin(), memory.writes.end()}};
}

TEST(Opt, HasSevenFaultsOnBeladysString) {
  EXPECT_EQ(Work("opt", 3, kBelady).faults, 7);
  EXPECT_EQ(Work("opt", 3, kBelady).victims, "CDAB");
  EXPECT_EQ(Work("opt", 4, kBelady).faults, 6);
}

TEST(Fifo, FaultsMoreWithMoreFramesOnBeladysString) {
  EXPECT_EQ(Work("fifo", 3, kBelady).faults, 9);
  EXPECT_EQ(Work("fifo", 4, kBelady).faults, 10);
}

TEST(Lru, FaultsLessWithMoreFramesOnBeladysString) {
  EXPECT_EQ(Work("lru", 3, kBelady).faults, 10);
  EXPECT_EQ(Work("lru", 4, kBelady).faults, 8);
}

TEST(Mru, KeepsMostOfALoop) {
  EXPECT_EQ(Work("mru", 3, "ABCDABCDABCD").victims, "CBA");
  EXPECT_EQ(Work("lru", 3, "ABCDABCDABCD").faults, 12);
}

// D's fault clears every bit and takes A. B is used again, so E's fault passes it and takes C.
TEST(SecondChanceAndClock, PassAPageThatWasUsedAgain) {
  EXPECT_EQ(Work("second-chance", 3, "ABCDBEF").victims, "ACB");
  EXPECT_EQ(Work("clock", 3, "ABCDBEF").victims, "ACB");
}

// After G's fault B, C and D are inactive. They are used in the order D, C, B. Mach 3.0 leaves them
// in place, so they come round again as B, C, D; Mach 2.5 moves each at once.
TEST(Mach, LeavesAReferencedPageInPlaceUntilTheScan) {
  EXPECT_EQ(Work("mach", 6, "ABCDEFGDCBHIJKLM").victims, "AEFGBCD");
}

TEST(Mach25, ReactivatesAPageAtOnce) {
  EXPECT_EQ(Work("mach25", 6, "ABCDEFGDCBHIJKLM").victims, "AEFGDCB");
}

TEST(Mach, MissesReferencesThatASmallInactiveQueueCannotSee) {
  EXPECT_EQ(Work("mach", 6, "ABCDEFGCHI").victims, "ABD");
  EXPECT_EQ(Work("mach", 6, "ABCDEFGCHI", {.inactive_share = 0.02}).victims, "ABC");
}

TEST(Random, TakesEachPageAboutAsOftenAndFollowsItsSeed) {
  std::map<std::string, int> times;
  for (uint64_t seed = 0; seed < 300; ++seed) {
    ++times[Work("random", 3, "ABCD", {.seed = seed}).victims];
  }
  for (const char* page : {"A", "B", "C"}) EXPECT_NEAR(times[page], 100, 30) << page;
  EXPECT_EQ(Work("random", 3, kBelady).victims, Work("random", 3, kBelady).victims);
}

// After the tick: D is in class 0, C in 1, B in 2, and A and all newcomers in 3.
TEST(Nru, EmptiesTheClassesInOrder) { EXPECT_EQ(Work("nru", 4, "aBcD.ABefg").victims, "DCB"); }

// A was used in three ticks, long ago. B was used in the last two.
TEST(Nfu, NeverForgets) { EXPECT_EQ(Work("nfu", 2, "A.A.A.B.B.C").victims, "B"); }

// The counters are A 00111000 and B 11000000.
TEST(Aging, Forgets) { EXPECT_EQ(Work("aging", 2, "A.A.A.B.B.C").victims, "A"); }

TEST(Aging, BreaksATieInTheLastTickByTheOneBefore) {
  EXPECT_EQ(Work("aging", 3, "ABC.AC.ABC.D").victims, "B");
}

// The ages are A 3, B 4 and C 1.
TEST(WorkingSet, TakesTheFirstPageOutsideTheWindowOrElseTheOldest) {
  EXPECT_EQ(Work("working-set", 3, "ABC.A.C.C.D", {.window = 2}).victims, "A");
  EXPECT_EQ(Work("working-set", 3, "ABC.A.C.C.D", {.window = 3}).victims, "B");
  EXPECT_EQ(Work("working-set", 3, "ABC.A.C.C.D", {.window = 9}).victims, "B");
}

TEST(WorkingSet, TakesACleanPageIfAllAreInUse) {
  EXPECT_EQ(Work("working-set", 3, "aBcD").victims, "B");
}

// E's fault clears every bit and takes A. Three ticks later B, C and D are old, but B is dirty and
// C has been used again.
TEST(WsClock, HasAnOldDirtyPageWrittenAndTakesAnOldCleanOne) {
  const Worked worked = Work("wsclock", 4, "AbCDE...CF");
  EXPECT_EQ(worked.victims, "AD");
  EXPECT_EQ(worked.writes, "B");
}

// A is used twice in the small queue, and moves to the main one. B comes back as a ghost, and joins
// it. The others pass through the small queue and leave those two alone.
TEST(S3Fifo, SiftsOutPagesThatAreUsedOnce) {
  EXPECT_EQ(Work("s3fifo", 4, "ABCDAAEBFGHI").victims, "BCDEFG");
}

TEST(Policies, AreFoundHoweverTheNameIsSpelled) {
  EXPECT_EQ(FindPolicy("Second_Chance")->name, "second-chance");
  EXPECT_EQ(FindPolicy("S3-FIFO")->name, "s3fifo");
  EXPECT_EQ(FindPolicy("lfu"), nullptr);
  EXPECT_EQ(PolicyKinds().front().name, kDefaultPolicy);
}

TEST(Policies, OptIsNotLive) {
  EXPECT_EQ(MakeLivePolicy("opt"), nullptr);
  EXPECT_NE(WhyNotLivePolicy("opt").find("future"), std::string::npos);
  EXPECT_NE(MakeLivePolicy("lru"), nullptr);
  EXPECT_EQ(WhyNotLivePolicy("lru"), "");
}

}  // namespace
}  // namespace truce
