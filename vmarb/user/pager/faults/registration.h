// Registers a process's mappings with its userfaultfd, and knows which of their pages may be taken.

#pragma once

#include <optional>
#include <span>
#include <vector>

#include "vmarb/user/pager/events/grace_period.h"
#include "vmarb/user/pager/faults/address_space.h"

namespace truce {

class Registration {
 public:
  // kObjects is for an agent that was loaded late, whose wrappers the program's calls do not reach.
  enum class Scope { kAllAnonymous, kObjects };

  Registration(const ProcessView& view, AddressSpace& space, Scope scope = Scope::kAllAnonymous)
      : view_(view), space_(space), scope_(scope) {}

  // Registers the private anonymous mappings that are in scope, apart from the agent's own.
  void RegisterMappings();
  // The same, and `range` of a memory object with them. False if that cannot be registered.
  bool RegisterObject(Range range);
  // Requires that no page is evicted. A debugger gets an error for any missing page of a registered
  // mapping, even one that was never touched.
  void UnregisterMappings();

  void Changed(const MemoryEvent& event);
  // Allows eviction again in the ranges that madvise has certainly finished emptying.
  void Review();

  // The resident pages of `range` that may be evicted. Requires that no event is pending
  // (AddressSpace::Settle). The result is valid until the next event is read.
  std::vector<Range> Takeable(Range range) const;

 private:
  // The process's mappings, with `anonymous` set only for those that are in scope.
  std::vector<Mapping> MappingsInScope() const;
  void Register(std::span<const Mapping> neighbours, Range span);
  void UnregisterFilesMappedSince(std::span<const Mapping> earlier);
  void ExcludeThreadControlBlocks(std::span<const Mapping> mappings);

  const ProcessView& view_;
  AddressSpace& space_;
  const Scope scope_;
  RangeSet objects_;
  RangeSet pageable_;
  bool any_registered_ = true;  // A forked child inherits its parent's registrations.

  // madvise reports a range before it empties it, and never says that it is done. A page taken in
  // between would come back where zeros belong. So the range is left alone until a grace period has
  // passed that began after the report.
  RangeSet emptying_;
  RangeSet emptying_before_grace_;
  std::optional<GracePeriod> grace_;
};

}  // namespace truce
