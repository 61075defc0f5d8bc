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

  // Requires an idle agent and a settled space. Asks for as much of `ranges`, which are in order,
  // as one request holds. Returns the address up to which it has asked, or 0 if it made no request.
  virtual uint64_t Ask(Way way, std::span<const Range> ranges, Instant now) = 0;

 protected:
  ~PageTaker() = default;
};

}  // namespace truce
