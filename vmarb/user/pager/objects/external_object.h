// A memory object whose data comes from, and goes back to, a pager in the program.
//
// Invariants:
//  1. Each frame of a cached page is mapped or evicted, and no frame of any other page is.
//  2. A page stays cached until its pager has its last content, so a read never overtakes a write.
//  3. No frame of a locked page is mapped, once the call to lock it has returned.

#pragma once

#include <set>

#include "vmarb/user/pager/objects/laundry.h"
#include "vmarb/user/pager/objects/memory_object.h"
#include "vmarb/user/pager/objects/supplier.h"

namespace truce {

class ExternalObject final : public MemoryObject {
 public:
  ExternalObject(const Parts& parts, std::unique_ptr<ObjectLink> link);

  Instant Advance(Instant now) override;
  FaultPlan PlanFault(uint64_t address) override;
  void Touched(Range pages, Touch touch, Instant now) override;

 private:
  bool HandleMessage(const ObjectMessage& message, Instant now) override;
  bool IsCached(Range page) const override { return cached_.contains(page.begin); }
  PageTaker::Way WayToEvict() const override;
  bool Finish(const Batch& batch, Instant now) override;
  uint64_t Fetch(Range range, Allowance& allowance) override;
  bool Supply(Allowance& allowance) override;
  void ContinueCall(const Call& call, Instant now) override;

  // These two return the pages that they have finished with.
  std::vector<Range> FinishDiscarding(const Batch& batch);
  std::vector<Range> FinishTaking(const Batch& batch, Instant now);
  bool IsEvicted(Range range) const { return parts_.space.NotEvicted(range).empty(); }
  // Hands `pages`, which are wholly evicted, to the laundry. False if it cannot.
  bool Launder(std::span<const Range> pages, bool evicted, Instant now);
  void Drop(Range page);
  // The next batch of the pages that a call has yet to process.
  std::vector<Range> Outstanding(const Call& call);
  bool MakeResident(Instant now);

  Supplier supplier_;
  Laundry laundry_;
  std::set<uint64_t> cached_;
  std::set<uint64_t> leaving_;   // To be dropped once they are written.
  std::set<uint64_t> demanded_;  // Threads wait for these.
  RangeSet locked_;
  RangeSet unlock_asked_;
  // The progress of the call that is under way.
  struct Sweep {
    uint64_t reached = 0;
    std::vector<Range> missed;  // Pages below `reached` that could not be taken yet.
    bool made_resident = false;
    uint64_t laundry_version = 0;  // The call waits for pages laundered up to this version.
    Instant last_progress;
  } sweep_;
};

}  // namespace truce
