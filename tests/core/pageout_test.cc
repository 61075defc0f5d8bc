#include <thread>

#include "tests/core/model.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;
using Use = ModelPool::Use;

constexpr Frames kBudget = ToFrames(MiB(64));
constexpr Bytes kHeap = MiB(40);
const Thresholds kLevels = Thresholds::For(kBudget);

TEST(Pageout, WakesAtFreeMinAndRunsToFreeTarget) {
  ModelMachine machine({kBudget});
  ASSERT_TRUE(machine.Stream(ToBytes(kBudget - kLevels.free_min), Use::kRead));
  EXPECT_EQ(machine.file.evictions, 0);
  ASSERT_TRUE(machine.Stream(KiB(64), Use::kRead));
  EXPECT_EQ(machine.ledger().free(), kLevels.free_target);
  EXPECT_EQ(machine.pageout.Step(), Pageout::Outcome::kSatisfied);
}

TEST(Pageout, WithoutAPenaltyAScanPagesAnIdleProgramOut) {
  ModelMachine machine({kBudget, 0s});
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kRead));
  EXPECT_EQ(machine.vm.resident(), Frames(0));
}

TEST(Pageout, FilesTakeVmPagesOnlyAfterThePenaltyHasPassed) {
  ModelMachine machine({kBudget, 20min});
  machine.TouchHeap(kHeap);
  machine.Tick(19min);
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kRead));
  EXPECT_EQ(machine.vm.evictions, 0);
  machine.Tick(1min);
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kRead));
  EXPECT_EQ(machine.vm.resident(), Frames(0));
}

TEST(Pageout, AnInfinitePenaltyNeverPasses) {
  ModelMachine machine({kBudget, kForever});
  machine.TouchHeap(kHeap);
  machine.Tick(24h * 3650);
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kWrite));
  EXPECT_EQ(machine.vm.evictions, 0);
}

TEST(Pageout, ANewPenaltyTakesEffectAtOnce) {
  ModelMachine machine({kBudget, 20min});
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Stream(MiB(64), Use::kRead));
  machine.broker.Configure({kBudget, 0s});
  ASSERT_TRUE(machine.Stream(MiB(1), Use::kRead));
  EXPECT_GT(machine.vm.evictions, 0);
}

TEST(Pageout, TheCacheGivesWayToAGrowingProgram) {
  ModelMachine machine({kBudget});
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kWrite));
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Rest());
  EXPECT_EQ(machine.vm.resident(), ToFrames(kHeap));
  EXPECT_GE(machine.ledger().free(), kLevels.free_min);
}

TEST(Pageout, TheCacheKeepsItsFloorBesideAProgramLargerThanTheBudget) {
  ModelMachine machine({kBudget, kForever});
  ASSERT_TRUE(machine.Stream(MiB(32), Use::kRead));
  machine.TouchHeap(MiB(128));
  ASSERT_TRUE(machine.Rest());
  EXPECT_EQ(machine.file.resident(), kLevels.cache_floor);
  EXPECT_GE(machine.ledger().free(), kLevels.free_min);
}

TEST(Pageout, TheFloorHoldsWhileTheCachesLaundryIsOut) {
  ModelMachine machine({kBudget});
  ASSERT_TRUE(machine.Stream(MiB(5), Use::kWrite));
  machine.file.write_time = 100ms;
  machine.TouchHeap(MiB(128));
  machine.Tick(1min);
  EXPECT_EQ(machine.file.resident(), kLevels.cache_floor);
}

TEST(Pageout, FilesKeepMovingWhenProgramsCannotBePaged) {
  ModelMachine machine({kBudget});
  machine.vm.pinned = true;
  machine.TouchHeap(MiB(80));
  EXPECT_TRUE(machine.Stream(MiB(32), Use::kWrite));
  EXPECT_LE(machine.file.resident(), kLevels.cache_floor * 2);
}

TEST(Pageout, ASlowStoreThrottlesItsWritersAndCostsProgramsNothing) {
  ModelMachine machine({kBudget});
  machine.file.write_time = 20ms;
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Stream(MiB(64), Use::kWrite));
  EXPECT_GT(machine.throttled, 0);
  EXPECT_EQ(machine.vm.evictions, 0);
  // What is left is for reads and page faults.
  EXPECT_TRUE(machine.broker.Admits(Allocation::kDemand));
}

TEST(Pageout, AStuckStoreHoldsOneBurstOfLaundryAtMost) {
  ModelMachine machine({kBudget});
  machine.file.write_time = kForever;
  EXPECT_FALSE(machine.Stream(MiB(128), Use::kWrite));
  machine.TouchHeap(kHeap);
  EXPECT_EQ(machine.file.laundry(), kLevels.burst_max);
  EXPECT_EQ(machine.pageout.Step(), Pageout::Outcome::kPause);
}

TEST(Pageout, ReadsDoNotWaitForStuckSwap) {
  ModelMachine machine({kBudget, 0s});
  machine.TouchHeap(kHeap);
  machine.vm.write_time = kForever;
  EXPECT_TRUE(machine.Stream(MiB(128), Use::kRead));
  EXPECT_EQ(machine.throttled, 0);
  EXPECT_LE(machine.vm.laundry(), kLevels.burst_max);
}

TEST(Pageout, AFixedSplitLendsNothingEitherWay) {
  const Frames cache = ToFrames(MiB(16));
  ModelMachine machine({kBudget, 0s, cache});
  ASSERT_TRUE(machine.Stream(MiB(64), Use::kRead));
  EXPECT_LE(machine.file.resident(), cache);
  machine.TouchHeap(MiB(96));
  ASSERT_TRUE(machine.Rest());
  EXPECT_GE(machine.file.resident(), cache - machine.ledger().thresholds().free_target);
  EXPECT_LE(machine.vm.resident(), kBudget - cache);
  EXPECT_EQ(machine.ledger().account(PoolKind::kVm).asks, Frames(0));
}

TEST(Pageout, WorksThePoolsDownToASmallerBudgetCacheFirst) {
  ModelMachine machine({kBudget * 2});
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kWrite));
  machine.broker.Configure({kBudget});
  ASSERT_TRUE(machine.Rest());
  EXPECT_GE(machine.ledger().free(), kLevels.free_min);
  EXPECT_EQ(machine.vm.evictions, 0);
}

TEST(Pageout, OverheadComesOutOfTheCache) {
  ModelMachine machine({kBudget});
  ASSERT_TRUE(machine.Stream(MiB(128), Use::kRead));
  machine.broker.SetOverhead(kBudget / 2);
  ASSERT_TRUE(machine.Rest());
  EXPECT_EQ(machine.file.resident(), kBudget / 2 - kLevels.free_target);
}

TEST(Pageout, CountsWhatEachPoolAskedForAndGot) {
  ModelMachine machine({kBudget, 20min});
  machine.TouchHeap(kHeap);
  ASSERT_TRUE(machine.Stream(MiB(64), Use::kRead));
  EXPECT_GT(machine.ledger().account(PoolKind::kFile).asks, ToFrames(MiB(39)));
  EXPECT_EQ(machine.ledger().account(PoolKind::kFile).granted, Frames(0));
  EXPECT_EQ(machine.ledger().account(PoolKind::kVm).asks, Frames(0));

  machine.TouchHeap(kHeap + MiB(8));
  const Account vm = machine.ledger().account(PoolKind::kVm);
  EXPECT_EQ(vm.asks, ToFrames(MiB(8)));
  EXPECT_GT(vm.granted, ToFrames(MiB(7)));
}

TEST(Pageout, ItsThreadFreesAWaitingReaderAndEndsAtShutdown) {
  ModelMachine machine({kBudget});
  for (int run = 0; run < ModelMachine::RunsIn(MiB(65)); ++run) machine.file.Touch(run, Use::kRead);
  EXPECT_FALSE(machine.broker.AwaitRoom(Allocation::kDemand, 1ms));
  const std::jthread thread([&] { machine.pageout.Run(); });
  EXPECT_TRUE(machine.broker.AwaitRoom(Allocation::kBulk, kPatience));
  machine.broker.Shutdown();
}

}  // namespace
}  // namespace truce::test
