// Undoes an eviction by moving the same frames back from the agent's staging area. A direct read
// may still be filling them (see DirectIoWatch), so the pager's copy could lack its data.
//
// The pages stay in the index of evicted pages until they are back, so that an munmap, madvise or
// mremap applies to them as usual. No fault may be served meanwhile.

#pragma once

#include "vmarb/user/pager/faults/address_space.h"
#include "vmarb/user/pager/process/agent_link.h"

namespace truce {

class FrameReturn {
 public:
  // `staged` is the pager's copy of the staging area, and is recorded in `space`.
  FrameReturn(AddressSpace& space, AgentLink& agent, Slice staged)
      : space_(space), agent_(agent), staged_(std::move(staged)) {}

  // Asks for the next pages, if the agent and the space are ready. False once none is left.
  bool Continue(Instant now);
  void Hear(const AgentAnswer& answer);

 private:
  AddressSpace& space_;
  AgentLink& agent_;
  const Slice staged_;
  // Indexes into the staging area. Pages before `done_` have returned, or cannot.
  uint32_t done_ = 0;
  uint32_t asked_up_to_ = 0;
};

}  // namespace truce
