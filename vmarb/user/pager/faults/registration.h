// Which pages of a process may be taken away.

#pragma once

#include <optional>
#include <span>
#include <vector>

#include "vmarb/user/pager/events/grace_period.h"
#include "vmarb/user/pager/faults/address_space.h"

namespace truce {

class Registration {
 public:
  Registration(const ProcessView& view, AddressSpace& space) : view_(view), space_(space) {}

  // Registers all private anonymous mappings, apart from `agents`, the agent's own.
  void RegisterMappings(Range agents);
  // Requires that no page is evicted. A debugger gets an error for any page of a registered mapping
  // that is missing, even one that was never touched.
  void UnregisterMappings(Range agents);
  void Changed(const MemoryEvent& event);
  // Lets go of the ranges whose emptying is sure to be over.
  void Review();

  // The resident pages of `range` that may be taken. Requires a settled space, and holds until the
  // next event is read.
  std::vector<Range> Takeable(Range range) const;

 private:
  void Register(std::span<const Mapping> neighbours, Range span);

  const ProcessView& view_;
  AddressSpace& space_;
  RangeSet pageable_;
  bool any_registered_ = true;  // A forked child starts with its parent's.

  // madvise reports a range before it empties it, and never says that it is done. A page taken in
  // between would come back where zeros belong. So the range is left alone until a grace period has
  // passed that began after the report.
  RangeSet emptying_;
  RangeSet emptying_before_grace_;
  std::optional<GracePeriod> grace_;
};

}  // namespace truce
