// A process from the time that it first has to give up a page until it has all of them back: its
// address space, what may be taken from it, and in which order.

#pragma once

#include <memory>
#include <random>

#include "vmarb/user/pager/aging/page_source.h"
#include "vmarb/user/pager/aging/probe_pace.h"
#include "vmarb/user/pager/aging/run_queues.h"
#include "vmarb/user/pager/faults/registration.h"
#include "vmarb/user/pager/objects/object_set.h"
#include "vmarb/user/pager/process/activity.h"
#include "vmarb/user/pager/process/agent_link.h"

namespace truce {

class Attachment final : private AddressSpaceOwner, private PageTaker {
 public:
  // What it borrows from its ManagedProcess.
  struct Parts {
    EvictedPageStore& store;
    const ProcessView& view;
    Activity& activity;
    AgentLink& agent;
    PinQuota& pins;
    std::string_view policy;
  };

  // Pages that it finds at first count as last used at `known_since`.
  Attachment(const Parts& parts, std::unique_ptr<AddressSpace> space, Instant known_since);

  AddressSpace& space() const { return *space_; }
  std::unique_ptr<AddressSpace> Dissolve() &&;

  // Registers the agent's pages. Nothing can be taken before this has succeeded.
  bool Prepare() { return space_->Register(agents().head()); }
  // Registers the mappings that are new, so that their first touches can be slowed down.
  void RegisterMappings() { registration_.RegisterMappings(agents().all()); }
  void UnregisterMappings() { registration_.UnregisterMappings(agents().all()); }

  // Makes a memory object, or refuses. Requires a settled space.
  void OpenObject(Fd socket, const ObjectSetup& setup);
  const ObjectSet& objects() const { return objects_; }
  // Brings back a run of pages that are in no object. True if it is worth calling again at once.
  bool Restore();
  // A stretch between objects that has evicted pages.
  std::optional<Range> NextToRestore() const;
  bool HasOneThread() const override { return parts_.view.ThreadCount() == 2; }

  // Whether the space's messages may be read now.
  bool may_read() const { return !parts_.agent.taking() || revoked_; }
  bool has_pages_in_transit() const override { return !in_transit_.empty(); }
  // Returns when to call it again at the latest.
  Instant Serve(Allowance& allowance, Instant now);
  void Hear(AgentAnswer& answer, Instant now);

  // Both require an idle agent, and start at most one request.
  // Unmaps the run that is next in line. False if there is nothing to take.
  bool GiveWay(Need need, Instant now);
  // Finds out, without hurry, which runs go unused for longer than `penalty`, and unmaps those.
  void Age(Duration penalty, Instant now);

 private:
  const ProcessView& view() const override { return parts_.view; }
  FaultPlan PlanFault(uint64_t page) override;
  bool Protects(uint64_t page) const override;
  void Touched(Range pages, Touch touch) override;
  void Changed(const MemoryEvent& event) override;
  void LostPage() override { parts_.agent.Abort(); }

  uint64_t Ask(Way way, std::span<const Range> ranges, Instant now) override;

  AgentMemory agents() const { return space_->agents_memory(); }
  Instant deadline() const;
  bool running(Instant now) const { return now - parts_.activity.last_ran() < kAsleep; }
  void Revoke();
  void Survey(Instant now);
  // Has the object that owes a batch work on it. False if there is none that can.
  bool Collect(Need need, Instant now);
  // Returns how many probes it has asked for.
  int64_t Probe(int64_t most, Instant seen_before, Instant now);
  // Each is true if it made a request.
  bool Unmap(Run& run, Instant now);
  bool TakeAgain(Instant now);
  bool Take(Way way, std::span<const Range> ranges, Instant now);
  std::vector<Range> MovedOf(const AgentAnswer::Piece& piece) const;
  void Record(AgentAnswer& answer, Instant now);

  Parts parts_;
  std::unique_ptr<AddressSpace> space_;
  Registration registration_;
  const std::unique_ptr<Chooser> chooser_;
  RunQueues runs_{kRunSize, chooser_.get()};
  ProbePace pace_;
  ObjectSet objects_;
  std::minstd_rand random_;

  Instant known_since_;
  Instant next_survey_;
  bool took_since_survey_ = true;

  // The request that is under way.
  Way way_ = Way::kUnmap;
  RangeSet in_transit_;
  bool revoked_ = false;
  Instant postponed_until_;
  // Pages that were shared. They get one more try, after the agent has made them its own.
  std::vector<Range> again_;
  bool is_second_try_ = false;
};

}  // namespace truce
