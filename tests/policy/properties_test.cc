// What holds for every policy, on any string.

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <utility>

#include "tests/policy/memory.h"

namespace truce {
namespace {

using Sight = TestMemory::Sight;

std::vector<PolicyKey> AnyString() {
  const PolicyKey pages = *rc::gen::resize(100, rc::gen::inRange<PolicyKey>(2, 20));
  return *rc::gen::container<std::vector<PolicyKey>>(
      rc::gen::resize(100, rc::gen::inRange<PolicyKey>(0, pages)));
}

size_t AnyFrames() { return *rc::gen::resize(100, rc::gen::inRange<size_t>(1, 12)); }

std::vector<PolicyKey> VictimsOf(std::string_view policy, size_t frames,
                                 const std::vector<PolicyKey>& keys,
                                 Sight sight = Sight::kEverything) {
  TestMemory memory(policy, frames, keys, {}, sight);
  for (const PolicyKey key : keys) memory.Use(key);
  return memory.victims;
}

int FaultsOf(std::string_view policy, size_t frames, const std::vector<PolicyKey>& keys) {
  TestMemory memory(policy, frames, keys);
  for (const PolicyKey key : keys) memory.Use(key);
  return memory.faults;
}

RC_GTEST_PROP(Policies, NothingBeatsOpt, ()) {
  const std::vector<PolicyKey> keys = AnyString();
  const size_t frames = AnyFrames();
  const int least = FaultsOf("opt", frames, keys);
  for (const PolicyKind& kind : PolicyKinds())
    RC_ASSERT(FaultsOf(kind.name, frames, keys) >= least);
}

RC_GTEST_PROP(Policies, LruAndOptHaveNoBeladyAnomaly, ()) {
  const std::vector<PolicyKey> keys = AnyString();
  for (size_t frames = 1; frames < 12; ++frames) {
    RC_ASSERT(FaultsOf("lru", frames + 1, keys) <= FaultsOf("lru", frames, keys));
    RC_ASSERT(FaultsOf("opt", frames + 1, keys) <= FaultsOf("opt", frames, keys));
  }
}

RC_GTEST_PROP(Policies, ClockIsSecondChance, ()) {
  const std::vector<PolicyKey> keys = AnyString();
  const size_t frames = AnyFrames();
  RC_ASSERT(VictimsOf("clock", frames, keys) == VictimsOf("second-chance", frames, keys));
}

// s3fifo counts uses, and sees at most one a page between two evictions.
RC_GTEST_PROP(Policies, ReferenceFaultsTellABitAllThatItNeeds, ()) {
  const std::vector<PolicyKey> keys = AnyString();
  const size_t frames = AnyFrames();
  for (const PolicyKind& kind : PolicyKinds()) {
    if (kind.make({})->interests().references == PolicyInterests::References::kAll) continue;
    if (kind.name == "s3fifo") continue;
    RC_ASSERT(VictimsOf(kind.name, frames, keys, Sight::kReferenceFaults) ==
              VictimsOf(kind.name, frames, keys));
  }
}

RC_GTEST_PROP(Policies, HoldExactlyTheKeysThatTheOwnerGaveThem, ()) {
  const auto events = *rc::gen::scale(3, rc::gen::arbitrary<std::vector<uint16_t>>());
  for (const PolicyKind& kind : PolicyKinds()) {
    TestMemory owner(kind.name, 0, {});
    Policy& policy = *owner.policy;
    std::set<PolicyKey> resident;
    for (const uint16_t event : events) {
      const PolicyKey key = UINT64_MAX - event / 10 % 12;
      switch (event % 10) {
        case 0:
          RC_ASSERT(policy.Reference(key) == resident.contains(key));
          break;
        case 1:
          RC_ASSERT(policy.SetDirty(key, event % 7 < 4) == resident.contains(key));
          break;
        case 2:
          RC_ASSERT(policy.Remove(key) == (resident.erase(key) == 1));
          break;
        case 3:
          policy.Tick();
          break;
        case 4:
          policy.SetCapacity(event % 13);
          break;
        case 5: {
          const std::optional<PolicyKey> victim = policy.Victim();
          RC_ASSERT(victim.has_value() == !resident.empty());
          RC_ASSERT((policy.Evict() == victim));
          if (victim) RC_ASSERT(resident.erase(*victim) == 1U);
          if (victim) owner.unmapped.erase(*victim);
          break;
        }
        default:
          RC_ASSERT(policy.Enter(key) == resident.insert(key).second);
      }
      RC_ASSERT(policy.size() == resident.size());
      for (const PolicyKey cleared : std::exchange(owner.unmapped, {})) {
        RC_ASSERT(resident.contains(cleared));
      }
    }
  }
}

}  // namespace
}  // namespace truce
