#include "vmarb/user/pager/faults/prepager.h"

#include <gtest/gtest.h>

namespace truce {
namespace {

constexpr uint64_t kSweptHeap = uint64_t{1} << 32;

TEST(Prepager, ASweepMeetsFewOfItsProbesAndOvershootsByAQuarterAtMost) {
  Prepager prepager;
  Range back;
  int faults = 0;
  for (uint64_t run = 0; run < 256; ++run) {
    const uint64_t probe = kSweptHeap + run * kRunSize + run * 37 % kRunPages * kPageSize;
    if (back.Contains(probe)) continue;
    ++faults;
    back = prepager.SweepAhead(probe);
    EXPECT_LE(back.size(), (probe - kSweptHeap) / 4);
  }
  EXPECT_LT(faults, 32);
}

TEST(Prepager, ScatteredProbesComeBackAlone) {
  Prepager prepager;
  for (const uint64_t run : {100, 7, 50, 200, 199, 20}) {
    EXPECT_TRUE(prepager.SweepAhead(kSweptHeap + run * kRunSize).empty()) << run;
  }
}

}  // namespace
}  // namespace truce
