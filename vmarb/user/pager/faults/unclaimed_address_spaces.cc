#include "vmarb/user/pager/faults/unclaimed_address_spaces.h"

#include <algorithm>

namespace truce {
namespace {

// Time for a child to start its agent or to call exec, even on a busy machine.
constexpr Duration kWaitForAgent = std::chrono::milliseconds(500);
constexpr Duration kLookPeriod = std::chrono::milliseconds(20);

}  // namespace

void UnclaimedAddressSpaces::Add(std::unique_ptr<AddressSpace> space, Instant now) {
  if (space != nullptr) entries_.push_back({std::move(space), now + kWaitForAgent});
}

void UnclaimedAddressSpaces::AddChildrenOf(AddressSpace& parent, Instant now) {
  for (auto& child : parent.fork_gate().TakeChildren()) Add(std::move(child), now);
}

std::unique_ptr<AddressSpace> UnclaimedAddressSpaces::Claim(uint64_t cookie) {
  const auto found = std::ranges::find_if(
      entries_, [&](const Entry& entry) { return entry.space->cookie() == cookie; });
  if (found == entries_.end()) return nullptr;
  std::unique_ptr<AddressSpace> space = std::move(found->space);
  entries_.erase(found);
  return space;
}

Instant UnclaimedAddressSpaces::Advance(Instant now) {
  Instant next = kNever;
  for (auto entry = entries_.begin(); entry != entries_.end();) {
    AddressSpace& space = *entry->space;
    // Do not throttle these faults. That would only delay the child's agent.
    Allowance unlimited = {.pages = Allowance::kUnlimited};
    space.ServeFaults(unlimited, {});
    const bool overdue = now >= entry->restore_at || space.awaits_all_pages();
    const bool restored_some = overdue && space.Restore();
    const bool settled = space.Settle();
    AddChildrenOf(space, now);
    if (space.gone() || (settled && space.whole() && space.ConfirmWhole())) {
      entry = entries_.erase(entry);
    } else {
      next = std::min(next, restored_some ? now : now + kLookPeriod);
      ++entry;
    }
  }
  return next;
}

}  // namespace truce
