// The arbiter, the reserves, the pause and the queues, each on its own.

#include <array>

#include "base/clock.h"
#include "tests/support/support.h"
#include "vmarb/core/arbiter.h"
#include "vmarb/core/ledger.h"
#include "vmarb/core/pageout.h"
#include "vmarb/core/paging_queues.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr Instant kStart(24h);

TEST(Arbiter, WithoutAPenaltyTheOlderPoolGivesWayAndFilesLoseTies) {
  const Arbiter arbiter(0s);
  EXPECT_EQ(arbiter.Victim(kStart + 1ns, kStart), PoolKind::kVm);
  EXPECT_EQ(arbiter.Victim(kStart, kStart), PoolKind::kFile);
  EXPECT_EQ(arbiter.Victim(kStart, kStart + 1ns), PoolKind::kFile);
}

TEST(Arbiter, ThePenaltyIsAddedToTheVmSide) {
  const Arbiter arbiter(20min);
  const VictimChoice early = arbiter.ChooseVictim(kStart + 19min, kStart);
  EXPECT_EQ(early.victim, PoolKind::kFile);
  EXPECT_EQ(early.other_pool_oldest, kStart + 20min);
  const VictimChoice late = arbiter.ChooseVictim(kStart + 21min, kStart);
  EXPECT_EQ(late.victim, PoolKind::kVm);
  EXPECT_EQ(late.other_pool_oldest, kStart + 1min);
}

TEST(Arbiter, FilesHaveNoRivalWithoutProgramsOrUnderAnInfinitePenalty) {
  EXPECT_EQ(Arbiter(0s).ChooseVictim(kStart, std::nullopt).other_pool_oldest, kNever);
  EXPECT_EQ(Arbiter(kForever).ChooseVictim(kStart + 1000h, kStart).other_pool_oldest, kNever);
}

TEST(Ledger, WritersStopFirstThenReaders) {
  Ledger ledger(ToFrames(MiB(256)));
  const Thresholds& levels = ledger.thresholds();
  ledger.Charge(PoolKind::kFile, ledger.budget() - levels.free_reserved);
  EXPECT_TRUE(ledger.Admits(Allocation::kBulk));
  ledger.Charge(PoolKind::kFile, Frames(1));
  EXPECT_FALSE(ledger.Admits(Allocation::kBulk));
  ledger.Charge(PoolKind::kFile, ledger.free() - levels.reserved_internal);
  EXPECT_TRUE(ledger.Admits(Allocation::kDemand));
  ledger.Charge(PoolKind::kFile, Frames(1));
  EXPECT_FALSE(ledger.Admits(Allocation::kDemand));
}

TEST(Ledger, ReleasingMoreThanAPoolHoldsIsFatal) {
  Ledger ledger(ToFrames(MiB(16)));
  EXPECT_DEATH(ledger.Release(PoolKind::kVm, Frames(1)), "internal error");
}

TEST(AdaptivePause, GrowsAtOnceAndShrinksAfterSeveralThatWereEnough) {
  AdaptivePause pause;
  pause.Record(false);
  pause.Record(true);
  pause.Record(true);
  EXPECT_EQ(pause.length(), AdaptivePause::kShortest * 2);
  pause.Record(true);
  EXPECT_EQ(pause.length(), AdaptivePause::kShortest);
}

TEST(AdaptivePause, FindsTheSpeedOfTheDeviceWithinItsBounds) {
  AdaptivePause pause;
  for (const Duration device : {Duration(10ms), Duration(1h), Duration(3ms), Duration(0)}) {
    for (int i = 0; i < 50; ++i) pause.Record(pause.length() >= device);
    const Duration best = std::clamp(device, AdaptivePause::kShortest, AdaptivePause::kLongest);
    EXPECT_GT(pause.length(), best / 2);
    EXPECT_LT(pause.length(), best * 2);
  }
}

// Six active runs of one frame, last used a second apart.
class Queues : public testing::Test {
 protected:
  Queues() {
    for (QueuedRun& run : runs_) {
      queues_.Resize(run, Frames(1));
      queues_.Activate(run);
      PagingQueues::SetLastAccess(run, clock_.Now());
      clock_.Advance(1s);
    }
  }

  void Refill() {
    while (queues_.NextToDeactivate() != nullptr) continue;
  }

  FakeClock clock_;
  std::array<QueuedRun, 6> runs_;
  PagingQueues queues_;
};

TEST_F(Queues, TheOldestTwoThirdsBecomeInactive) {
  EXPECT_EQ(queues_.NextVictim(), nullptr);
  Refill();
  EXPECT_EQ(queues_.inactive(), Frames(4));
  EXPECT_EQ(queues_.NextVictim(), runs_.data());
  EXPECT_EQ(queues_.Front(Queue::kActive), &runs_[4]);
}

TEST_F(Queues, AReferenceFaultLeavesTheRunInactiveUntilTheScanReachesIt) {
  Refill();
  PagingQueues::Reference(runs_[0], clock_.Now());
  EXPECT_EQ(runs_[0].queue(), Queue::kInactive);
  EXPECT_EQ(queues_.NextVictim(), &runs_[1]);
  EXPECT_EQ(runs_[0].queue(), Queue::kActive);
  EXPECT_FALSE(runs_[0].referenced());
}

TEST_F(Queues, APassedRunGoesFirstUnlessTheOtherPoolHasAnOlderOne) {
  Refill();
  queues_.Pass(runs_[5]);
  EXPECT_EQ(queues_.NextVictim(), &runs_[5]);
  EXPECT_EQ(queues_.NextVictim(runs_[2].last_access()), runs_.data());
  EXPECT_EQ(queues_.OldestAccess(), runs_[0].last_access());
}

TEST_F(Queues, ALoneFrameCanStillBeEvicted) {
  for (size_t i = 1; i < runs_.size(); ++i) queues_.Remove(runs_[i]);
  Refill();
  EXPECT_EQ(queues_.NextVictim(), runs_.data());
}

}  // namespace
}  // namespace truce
