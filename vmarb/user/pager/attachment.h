// The paging state of one process, from its first eviction until it has all its pages back. It ties
// together the address space, its aging, the evictor and its memory objects.

#pragma once

#include <memory>

#include "vmarb/user/pager/aging/process_aging.h"
#include "vmarb/user/pager/faults/page_evictor.h"
#include "vmarb/user/pager/objects/object_set.h"

namespace truce {

class Attachment final : private AddressSpaceOwner, private AgedMemory {
 public:
  // What it borrows from its ManagedProcess.
  struct Parts {
    const Clock& clock;
    EvictedPageStore& store;
    const ProcessView& view;
    Activity& activity;
    AgentLink& agent;
    PinQuota& pins;
    std::string_view policy;
    Registration::Scope scope;
  };

  // Pages that it finds at first count as last used at `known_since`.
  Attachment(const Parts& parts, std::unique_ptr<AddressSpace> space, Instant known_since);

  AddressSpace& space() const { return *space_; }
  Registration& registration() { return registration_; }
  PageEvictor& evictor() { return evictor_; }
  const PageEvictor& evictor() const { return evictor_; }
  const ObjectSet& objects() const { return objects_; }
  // Gives up the address space, which may outlive the agent for a moment.
  std::unique_ptr<AddressSpace> Dissolve() &&;

  // Makes a memory object, or refuses. Requires that AddressSpace::Settle has succeeded.
  void OpenObject(Fd socket, const ObjectSetup& setup);
  // The first range outside the memory objects that has evicted pages, if any.
  std::optional<Range> NextToRestore() const;
  // Brings back a run of those pages. True if it is worth calling again at once.
  bool Restore();
  bool HasOneThread() const override { return parts_.view.ThreadCount() == 2; }
  bool has_pages_in_transit() const override {
    return !evictor_.in_transit().empty() || evictor_.returning();
  }

  // Serves faults and objects. Returns when to call it again at the latest.
  Instant Serve(Allowance& allowance, Instant now);
  // Both require an idle agent. See ProcessAging.
  bool GiveWay(Need need, Instant now);
  void Age(Duration penalty, Instant now);

 private:
  // Whether a new request may be sent to the agent. If an earlier request needs a retry, this sends
  // that instead and returns false.
  bool ReadyToEvict(Instant now);

  // AddressSpaceOwner.
  const ProcessView& view() const override { return parts_.view; }
  FaultPlan PlanFault(uint64_t page) override;
  bool Protects(uint64_t page) const override;
  void Touched(Range pages, Touch touch) override;
  void Changed(const MemoryEvent& event) override;
  void LostPage() override { parts_.agent.Abort(); }

  // AgedMemory.
  Instant last_ran() const override { return parts_.activity.last_ran(); }
  bool Settle() override { return space_->Settle(); }
  int64_t eviction_progress() const override { return evictor_.progress(); }
  std::vector<Range> Survey() override;
  std::vector<Range> ProbeCandidates(Range run) override;
  bool PlaceProbes(std::span<const Range> probes, Instant now) override;
  bool Evict(Range run, Range probe, Instant now) override;
  bool InObject(Range run) const override { return objects_.Observes(run); }
  void ChooseObject(Range run) override { objects_.SetNextToEvict(objects_.Find(run)); }
  bool EvictFromObject(Need need, Instant now) override;

  const Parts parts_;
  std::unique_ptr<AddressSpace> space_;
  Registration registration_;
  ObjectSet objects_;
  PageEvictor evictor_;
  ProcessAging aging_;
};

}  // namespace truce
