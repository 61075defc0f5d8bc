// Which runs of a process are probed and evicted, on a fake clock and a model of its memory.

#include <gtest/gtest.h>

#include <set>

#include "vmarb/user/pager/aging/process_aging.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

class Aging : public testing::Test, protected AgedMemory {
 protected:
  static constexpr uint64_t kRuns = 24;
  static constexpr Duration kPenalty = 8s;
  static constexpr Duration kStep = 100ms;

  Aging() {
    for (uint64_t run = 0; run < kRuns; ++run) mapped_.insert(run);
  }

  // The program runs for `time`, and at each step uses all of the runs below `used`.
  void RunProgram(Duration time, uint64_t used) {
    for (; time > 0s; time -= kStep) {
      clock_.Advance(kStep);
      last_ran_ = clock_.Now();
      TouchProbesBelow(used);
      aging_.Age(kPenalty, clock_.Now());
    }
  }
  void TouchProbesBelow(uint64_t run) {
    while (!probes_.empty() && *probes_.begin() < run * kRunSize) {
      aging_.Touched(Range::OfPages(*probes_.begin(), 1), Touch::kReferenceFault, clock_.Now());
      probes_.erase(probes_.begin());
    }
  }
  void Sleep(Duration time) {
    for (; time > 0s; time -= kStep) {
      clock_.Advance(kStep);
      aging_.Age(kPenalty, clock_.Now());
    }
  }

  Instant last_ran() const override { return last_ran_; }
  bool Settle() override { return settled_; }
  int64_t eviction_progress() const override { return std::ssize(evicted_); }
  std::vector<Range> Survey() override {
    std::vector<Range> runs;
    for (const uint64_t run : mapped_) runs.push_back(RunAround(run * kRunSize));
    return runs;
  }
  std::vector<Range> ProbeCandidates(Range run) override { return {run}; }
  bool PlaceProbes(std::span<const Range> probes, Instant /*now*/) override {
    for (const Range probe : probes) probes_.insert(probe.begin);
    probes_placed_ += std::ssize(probes);
    return true;
  }
  bool Evict(Range run, Range probe, Instant /*now*/) override {
    if (!probe.empty()) probes_.erase(probe.begin);
    if (locked_) return false;
    mapped_.erase(run.begin / kRunSize);
    evicted_.push_back(run.begin / kRunSize);
    return true;
  }
  bool InObject(Range /*run*/) const override { return false; }
  void ChooseObject(Range /*run*/) override {}
  bool EvictFromObject(Need /*need*/, Instant /*now*/) override { return false; }

  FakeClock clock_;
  Instant last_ran_ = clock_.Now();
  std::set<uint64_t> mapped_;
  std::set<uint64_t> probes_;
  std::vector<uint64_t> evicted_;
  int64_t probes_placed_ = 0;
  bool settled_ = true;
  bool locked_ = false;
  ProcessAging aging_{*this, clock_, "mach", clock_.Now()};
};

TEST_F(Aging, MemoryInUseIsProbedButNeverEvicted) {
  RunProgram(10 * kPenalty, kRuns);
  EXPECT_GT(probes_placed_, 0);
  EXPECT_TRUE(evicted_.empty());
}

TEST_F(Aging, IdleRunsOfARunningProgramGoOnlyAfterThePenalty) {
  RunProgram(kPenalty, kRuns / 3);
  EXPECT_TRUE(evicted_.empty());
  RunProgram(10 * kPenalty, kRuns / 3);
  EXPECT_EQ(evicted_.size(), kRuns - kRuns / 3);
  EXPECT_EQ(*mapped_.rbegin(), kRuns / 3 - 1);
}

TEST_F(Aging, AProbeProvesNothingWhileTheProgramSleeps) {
  RunProgram(kPenalty / 2, 0);
  ASSERT_FALSE(probes_.empty());
  Sleep(10 * kPenalty);
  EXPECT_TRUE(evicted_.empty());
}

TEST_F(Aging, ASleepingProgramGivesEachRunOnceWithoutProbes) {
  clock_.Advance(1s);
  while (aging_.GiveWay(Need::kFrames, clock_.Now())) ASSERT_LE(evicted_.size(), kRuns);
  EXPECT_TRUE(mapped_.empty());
  EXPECT_EQ(probes_placed_, 0);
}

TEST_F(Aging, UnderPressureARunWhoseProbeWasTouchedGetsASecondChance) {
  ASSERT_TRUE(aging_.GiveWay(Need::kFrames, clock_.Now()));
  ASSERT_TRUE(evicted_.empty()) << "a running program is probed first";
  TouchProbesBelow(4);
  while (evicted_.empty()) ASSERT_TRUE(aging_.GiveWay(Need::kFrames, clock_.Now()));
  EXPECT_EQ(evicted_.front(), 4);
}

TEST_F(Aging, NothingIsEvictedWhileMappingsAreChanging) {
  clock_.Advance(1s);
  settled_ = false;
  EXPECT_TRUE(aging_.GiveWay(Need::kFrames, clock_.Now()));
  EXPECT_TRUE(evicted_.empty());
}

TEST_F(Aging, AProgramWhosePagesCannotBeTakenHasNothingToGive) {
  clock_.Advance(1s);
  locked_ = true;
  EXPECT_FALSE(aging_.GiveWay(Need::kFrames, clock_.Now()));
}

}  // namespace
}  // namespace truce
