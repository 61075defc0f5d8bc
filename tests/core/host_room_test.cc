// The ledger and pageout under a budget that follows the host.

#include "tests/core/model.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

constexpr Frames kCeiling = ToFrames(MiB(256));
constexpr Frames kReserveForPrograms = ToFrames(MiB(16));

class HostModel : public testing::Test {
 protected:
  void Observe(Bytes room, Bytes largest_rise = MiB(256)) {
    machine_.broker.ObserveHost({ToFrames(room), ToFrames(room) + kReserveForPrograms},
                                ToFrames(largest_rise));
  }
  Bytes Cached() const { return ToBytes(machine_.file.resident()); }

  ModelMachine machine_{{.budget = kCeiling, .penalty = 1min, .automatic = true}};
};

TEST_F(HostModel, TheCacheGivesWayAtOnceAndGrowsBackSlowly) {
  Observe(MiB(100));
  ASSERT_TRUE(machine_.Stream(MiB(200), ModelPool::Use::kRead));
  EXPECT_GT(Cached(), MiB(90));
  EXPECT_LE(Cached(), MiB(100));
  Observe(MiB(30));
  machine_.Tick();
  EXPECT_LE(Cached(), MiB(30));
  Observe(MiB(100), MiB(1));
  EXPECT_EQ(machine_.ledger().budget(), ToFrames(MiB(31)));
}

TEST_F(HostModel, AProgramInThePoolIsNotCountedTwice) {
  Observe(MiB(100));
  machine_.TouchHeap(MiB(120));
  Observe(MiB(100));
  EXPECT_EQ(machine_.ledger().free(), ToFrames(MiB(100)));
  EXPECT_EQ(machine_.ledger().budget(), ToFrames(MiB(220)));
}

TEST_F(HostModel, ProgramsGiveWayToEachOtherOnlyOnceTheReserveIsUsedUp) {
  Observe(MiB(100));
  machine_.TouchHeap(MiB(120));
  Observe(MiB(-8));
  machine_.Tick();
  EXPECT_EQ(machine_.vm.evictions, 0);
  Observe(MiB(-16));
  machine_.Tick();
  EXPECT_GT(machine_.vm.evictions, 0);
}

TEST_F(HostModel, MemoryThatAProgramHasJustFreedCountsAsFreeForOtherPrograms) {
  Observe(MiB(100));
  machine_.TouchHeap(MiB(40));
  machine_.vm.pinned = true;
  Observe(MiB(-16));
  machine_.vm.pinned = false;
  Observe(MiB(100), MiB(0));
  machine_.Tick();
  EXPECT_EQ(machine_.vm.evictions, 0);
}

TEST_F(HostModel, WhatAnIdleProgramLendsIsForUseAtOnceEvenIfProgramsFillTheHost) {
  Observe(MiB(100));
  machine_.TouchHeap(MiB(120));
  Observe(MiB(0));
  machine_.Tick(2min);
  ASSERT_TRUE(machine_.Stream(MiB(200), ModelPool::Use::kRead));
  EXPECT_GT(Cached(), MiB(100));
}

TEST_F(HostModel, ProgramsLendNothingToACacheThatWouldNotGainUnlessThePenaltyIsZero) {
  machine_.file.would_gain = false;
  Observe(MiB(100));
  machine_.TouchHeap(MiB(120));
  machine_.Tick(2min);
  ASSERT_TRUE(machine_.Stream(MiB(200), ModelPool::Use::kRead));
  EXPECT_EQ(machine_.vm.evictions, 0);
  machine_.broker.Configure({.budget = kCeiling, .penalty = 0s, .automatic = true});
  ASSERT_TRUE(machine_.Stream(MiB(16), ModelPool::Use::kRead));
  EXPECT_GT(machine_.vm.evictions, 0);
}

}  // namespace
}  // namespace truce::test
