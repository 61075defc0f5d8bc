// How a policy of vmarb/policy takes the events of live pages.

#pragma once

#include "vmarb/policy/policy.h"
#include "vmarb/user/protocol/object_messages.h"

namespace truce {

inline uint32_t EventsWantedBy(const Policy& policy) {
  const PolicyInterests interests = policy.interests();
  const bool references = interests.references != PolicyInterests::References::kNone;
  return (references ? BitOf(PageEvent::kReferenced) : 0) |
         (interests.dirtiness ? BitOf(PageEvent::kDirtied) | BitOf(PageEvent::kCleaned) : 0);
}

inline void Tell(Policy& policy, PageEvent event, PolicyKey key) {
  if (event == PageEvent::kEntered) policy.Enter(key);
  if (event == PageEvent::kLeft) policy.Remove(key);
  if (event == PageEvent::kReferenced) policy.Reference(key);
  if (event == PageEvent::kDirtied) policy.SetDirty(key, true);
  if (event == PageEvent::kCleaned) policy.SetDirty(key, false);
}

inline std::vector<PolicyKey> EvictFrom(Policy& policy, size_t count) {
  // Memory is short, so take the policy's present size as its capacity.
  policy.SetCapacity(policy.size());
  std::vector<PolicyKey> victims;
  while (victims.size() < count && policy.size() > 0) victims.push_back(*policy.Evict());
  return victims;
}

}  // namespace truce
