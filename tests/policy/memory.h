// A fixed number of frames under a policy, filled on demand.

#pragma once

#include <set>
#include <string_view>
#include <vector>

#include "vmarb/policy/policy.h"

namespace truce {

class TestMemory final : public PolicyOwner {
 public:
  // What the policy is told of references to resident pages.
  enum class Sight { kEverything, kReferenceFaults };

  TestMemory(std::string_view policy_name, size_t frames, const std::vector<PolicyKey>& future,
             PolicySettings settings = {}, Sight sight = Sight::kEverything)
      : frames_(frames), sight_(sight), next_uses_(NextUses(future)) {
    settings.owner = this;
    settings.next_uses = next_uses_;
    policy = FindPolicy(policy_name)->make(settings);
    policy->SetCapacity(frames);
  }

  void Use(PolicyKey key) {
    const bool was_unmapped = unmapped.erase(key) > 0;
    if (policy->Contains(key)) {
      if (was_unmapped || sight_ == Sight::kEverything) policy->Reference(key);
      return;
    }
    ++faults;
    if (policy->size() == frames_) victims.push_back(*policy->Evict());
    policy->Enter(key);
  }

  void ClearReference(PolicyKey key) override { unmapped.insert(key); }
  void ScheduleWrite(PolicyKey key) override { writes.push_back(key); }

  std::unique_ptr<Policy> policy;
  int faults = 0;
  std::vector<PolicyKey> victims;
  std::vector<PolicyKey> writes;
  std::set<PolicyKey> unmapped;

 private:
  size_t frames_;
  Sight sight_;
  std::vector<int64_t> next_uses_;
};

}  // namespace truce
