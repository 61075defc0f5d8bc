#include "vmarb/user/pager/orphanage.h"

#include <algorithm>
#include <limits>

namespace truce {
namespace {

// Time for a child to start its agent or to call exec, even on a busy machine.
constexpr Duration kWaitForAgent = std::chrono::milliseconds(500);
constexpr Duration kLookPeriod = std::chrono::milliseconds(20);

}  // namespace

void Orphanage::Add(std::unique_ptr<AddressSpace> space, Instant now) {
  if (space != nullptr) orphans_.push_back({std::move(space), now + kWaitForAgent});
}

void Orphanage::AddChildrenOf(AddressSpace& parent, Instant now) {
  for (auto& child : parent.TakeChildren()) Add(std::move(child), now);
}

std::unique_ptr<AddressSpace> Orphanage::Claim(uint64_t cookie) {
  const auto found = std::ranges::find_if(
      orphans_, [&](const Orphan& orphan) { return orphan.space->cookie() == cookie; });
  if (found == orphans_.end()) return nullptr;
  std::unique_ptr<AddressSpace> space = std::move(found->space);
  orphans_.erase(found);
  return space;
}

Instant Orphanage::Advance(Instant now) {
  Instant next = kNever;
  for (auto orphan = orphans_.begin(); orphan != orphans_.end();) {
    AddressSpace& space = *orphan->space;
    // Holding a child up would only keep it from getting its agent.
    Allowance unlimited = {.pages = std::numeric_limits<int64_t>::max()};
    space.ServeFaults(unlimited, {});
    const bool overdue = now >= orphan->recall_at;
    const bool recalled_some = overdue && space.Recall();
    space.Settle();
    AddChildrenOf(space, now);
    if (space.gone() || (overdue && space.whole())) {
      orphan = orphans_.erase(orphan);
    } else {
      next = std::min(next, recalled_some ? now : now + kLookPeriod);
      ++orphan;
    }
  }
  return next;
}

}  // namespace truce
