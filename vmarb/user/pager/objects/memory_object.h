// A region that a program has made with libtruce. It has queues of its own, over pages of the
// size that it chose, and perhaps its own policy. Its pages go to swap like any others, unless it
// is an ExternalObject.
//
// Pages leave in batches of at most a run. While a batch is under way, faults on it wait.

#pragma once

#include <memory>
#include <optional>

#include "vmarb/user/pager/aging/run_queues.h"
#include "vmarb/user/pager/faults/address_space.h"
#include "vmarb/user/pager/faults/page_taker.h"
#include "vmarb/user/pager/objects/dirty_tracker.h"
#include "vmarb/user/pager/objects/remote_policy.h"
#include "vmarb/user/pager/process/activity.h"

namespace truce {

// What the objects of a job may pin, together.
struct PinQuota {
  Frames limit;
  Frames used;
};

class MemoryObject {
 public:
  struct Parts {
    EvictedPageStore& store;
    const ProcessView& view;
    const Activity& activity;
    AddressSpace& space;
    PageTaker& taker;
    PinQuota& pins;
  };
  enum class Eviction { kStarted, kNotYet, kNothing };

  MemoryObject(const Parts& parts, std::unique_ptr<ObjectLink> link);
  MemoryObject(const MemoryObject&) = delete;
  MemoryObject& operator=(const MemoryObject&) = delete;
  virtual ~MemoryObject();

  Range range() const { return link_->range(); }
  int fd() const { return link_->fd(); }
  bool read_only() const { return link_->setup().read_only != 0; }
  bool has_pager() const { return link_->setup().has_pager != 0; }
  Frames overhead() const { return link_->footprint(); }
  // The program has destroyed it.
  bool closed() const { return closed_; }
  // The pages that it could give up.
  std::vector<Range> Evictable() const { return runs_.Ranges(); }
  const RangeSet& pinned() const { return pinned_; }
  bool has_deactivated_pages() const { return !deactivated_.empty(); }

  void HearLibrary(Instant now);
  // For what needs no agent. Returns when to call it, and Continue, again at the latest.
  virtual Instant Advance(Instant now);
  // Continue and GiveWay require an idle agent and no pending events (AddressSpace::Settle), and
  // start at most one request.
  void Continue(Allowance& allowance, Instant now);
  // Works towards giving up one batch, of the policy's choice.
  Eviction GiveWay(bool running, Instant now);

  virtual FaultPlan PlanFault(uint64_t address);
  // Whether pages are mapped write-protected, so that writes show.
  bool tracks_writes() const { return tracks_writes_; }
  virtual void Touched(Range pages, Touch touch, Instant now);
  void Emptied(Range range);
  void AboutToTake(Range range);
  void Taken(Range range, const std::byte* content) { dirty_pages_.Compare(range, content); }

 protected:
  // How soon to poll again for work that no message will announce.
  static constexpr Duration kLookAgain = std::chrono::milliseconds(2);

  enum class Purpose { kEvict, kWriteBack, kFlush, kLock };
  struct Batch {
    Purpose purpose = Purpose::kEvict;
    PageTaker::Way way = PageTaker::Way::kUnmap;
    std::vector<Range> pages;  // In order.
    uint64_t asked_up_to = 0;
  };

  // A blocking call from libtruce, which waits for EndCall.
  struct Call {
    ObjectMessage::Kind kind;
    Range range;
  };

  void StartBatch(Purpose purpose, PageTaker::Way way, std::vector<Range> pages, Instant now);
  // The page is evicted or dropped. Removes it from the queues and from the policy.
  void Evicted(Range page);
  void EndCall(int error);

  // False if the message is out of turn.
  virtual bool HandleMessage(const ObjectMessage& message, Instant now);
  virtual bool IsCached(Range /*page*/) const { return true; }
  virtual PageTaker::Way WayToEvict() const { return PageTaker::Way::kUnmap; }
  // The agent has done what it can. False if no page of the batch is wholly evicted.
  virtual bool Finish(const Batch& batch, Instant now);
  // Brings in the start of `range`, and returns how far it got.
  virtual uint64_t Fetch(Range range, Allowance& allowance);
  // Maps the pages that have arrived. Continue calls it first, and stops if it returns false.
  virtual bool Supply(Allowance& /*allowance*/) { return true; }
  virtual void ContinueCall(const Call& call, Instant now);

  const Parts parts_;
  const std::unique_ptr<ObjectLink> link_;
  const std::unique_ptr<Chooser> chooser_;
  RunQueues runs_;
  DirtyTracker dirty_pages_;

 private:
  std::unique_ptr<Chooser> MakeChooser();
  // True if the agent has been asked for more.
  bool ContinueBatch(Instant now);
  bool Probe(Instant now);
  std::vector<Range> NextDeactivated();
  int Pin(Range range);
  void Unpin(Range range, Instant now);

  RemotePolicy* remote_policy() const { return dynamic_cast<RemotePolicy*>(chooser_.get()); }

  const bool tracks_writes_;
  RangeSet pinned_;
  RangeSet deactivated_;  // Deactivated by the program: these go first.
  RangeSet wanted_;       // To be brought in.
  std::optional<Batch> batch_;
  std::optional<Call> call_;
  int probe_rounds_ = 0;
  // How many victims in a row could not be taken, and when the last was chosen.
  size_t failed_victims_ = 0;
  Instant last_failure_;
  uint64_t last_paged_in_ = 0;
  bool closed_ = false;
};

}  // namespace truce
