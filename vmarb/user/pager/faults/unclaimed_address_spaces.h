// Address spaces that have no agent: a forked child's until its agent connects, and any process's
// in the moment between its agent's end and its own. A child that cannot connect
// gets all of its pages back, and then needs no pager.

#pragma once

#include <list>
#include <memory>

#include "vmarb/user/pager/faults/address_space.h"

namespace truce {

class UnclaimedAddressSpaces {
 public:
  struct Entry {
    std::unique_ptr<AddressSpace> space;
    Instant restore_at;
  };

  // Takes `space` in, if it is not null.
  void Add(std::unique_ptr<AddressSpace> space, Instant now);
  void AddChildrenOf(AddressSpace& parent, Instant now);
  // The address space that has this cookie, or null.
  std::unique_ptr<AddressSpace> Claim(uint64_t cookie);

  // Serves faults, and lets go of spaces that are whole or gone. Returns when to call it again.
  Instant Advance(Instant now);

  const std::list<Entry>& entries() const { return entries_; }

 private:
  std::list<Entry> entries_;
};

}  // namespace truce
