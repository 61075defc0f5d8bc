// Gets an object's pages from the program's own pager, and maps them.

#pragma once

#include <functional>
#include <vector>

#include "vmarb/user/pager/faults/address_space.h"
#include "vmarb/user/pager/objects/dirty_tracker.h"

namespace truce {

// One request is under way at a time. Pages are the object's, given as ranges.
class Supplier {
 public:
  // `arrived` is called with each page once all of it is mapped.
  Supplier(ObjectLink& link, AddressSpace& space, DirtyTracker& dirty_pages,
           std::function<void(Range)> arrived)
      : link_(link), space_(space), dirty_pages_(dirty_pages), arrived_(std::move(arrived)) {}

  bool idle() const { return !link_.open() || (!asked_ && reading_.empty()); }
  bool has_answer() const { return !asked_ && !reading_.empty(); }
  // Whether the page is asked for or partly mapped.
  bool Expects(Range range) const;

  // Read and AskToUnlock require idle(). Read accepts as many pages as fit in a Transfer. It
  // records errors only if the pages are `demanded` by a fault.
  void Read(std::vector<Range> pages, bool demanded);
  void AskToUnlock(Range page);
  void HearAnswer();
  // Maps the pages that have arrived. Requires that no event is pending. False if a page is left
  // half mapped.
  bool Deliver(Allowance& allowance);
  // Discards the pages of `range` that are requested but not yet mapped, because they are stale.
  void Cancel(Range range);

  // The pages that the pager could not give.
  RangeSet& failed() { return failed_; }

 private:
  ObjectLink& link_;
  AddressSpace& space_;
  DirtyTracker& dirty_pages_;
  const std::function<void(Range)> arrived_;

  std::vector<Range> reading_;  // A cancelled page is empty.
  bool demanded_ = false;
  bool asked_ = false;
  size_t delivered_ = 0;
  uint64_t mapped_of_next_ = 0;  // In bytes.
  RangeSet failed_;
};

}  // namespace truce
