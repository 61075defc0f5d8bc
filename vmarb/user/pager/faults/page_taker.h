#pragma once

#include <span>

#include "base/units.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

// Has a process's agent work on its pages.
class PageTaker {
 public:
  enum class Way {
    kHold,          // Evict them, and keep them in RAM.
    kUnmap,         // Evict them, and queue them to be paged out.
    kDiscard,       // Drop them. For memory that is read-only, which cannot be moved.
    kMakeResident,  // Make them resident and the process's own, so that they can be taken.
  };

  // Requires an idle agent, and an address space with no pending events (AddressSpace::Settle).
  // Asks the agent to handle as much of `ranges`, which are sorted, as fits in one request. Returns
  // the end of the last range requested, or 0 if no request was sent.
  virtual uint64_t Ask(Way way, std::span<const Range> ranges, Instant now) = 0;

 protected:
  ~PageTaker() = default;
};

}  // namespace truce
