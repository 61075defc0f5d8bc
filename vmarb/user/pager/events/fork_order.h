// Tells which of the changes that were reported around a fork came before it.
//
// A fork is reported late too, so another thread's munmap or mremap can be on either side of it,
// whichever report came first. But the child keeps the answer: it has the mapping, or it does not.

#pragma once

#include <span>
#include <vector>

#include "vmarb/user/pager/events/event_log.h"

namespace truce {

// Those of `events`, which the log has sorted, that the child of `events[fork]` has been through.
// The sets hold what is registered of EventLog::InDoubt, with no event outstanding. Where they
// cannot tell, or the child's is not known, the order of the reports stands.
std::vector<const MemoryEvent*> ChangesBeforeFork(std::span<const MemoryEvent> events, size_t fork,
                                                  const PageSet& in_parent,
                                                  const std::optional<PageSet>& in_child);

}  // namespace truce
