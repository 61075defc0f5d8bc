// The pages that are evicted from one address space, and the faults that bring them back.
//
// The space is *settled* when the kernel has no event outstanding, and all events that were read
// have been applied. These invariants hold whenever it is settled:
//  1. A missing page of a registered mapping holds what `evicted_` says, and otherwise zeros,
//     unless it is in an ExternalObject.
//  2. A page is supplied only from what `evicted_` says at that moment. The kernel refuses the call
//     if an event has come up since, so nothing stale is ever mapped.

#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "base/clock.h"
#include "vmarb/user/pager/events/event_batch.h"
#include "vmarb/user/pager/events/userfault_file.h"
#include "vmarb/user/pager/faults/fork_gate.h"
#include "vmarb/user/pager/faults/prepager.h"
#include "vmarb/user/pager/faults/throttle.h"
#include "vmarb/user/pager/faults/touch.h"
#include "vmarb/user/pager/process/process_view.h"
#include "vmarb/user/pager/swap/evicted_page_store.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce {

// How to answer one fault.
struct FaultPlan {
  enum class Verdict { kServe, kWait, kFail };

  Verdict verdict = Verdict::kServe;
  Range bounds = kAllAddresses;  // Prepaging must stay within these.
  Range unit;                    // In a memory object: the object's page, which is supplied whole.
};

// The process that an address space belongs to. A forked space has no owner until the child's
// agent connects.
class AddressSpaceOwner {
 public:
  virtual ~AddressSpaceOwner() = default;

  virtual const ProcessView& view() const = 0;
  virtual FaultPlan PlanFault(uint64_t /*page*/) { return {}; }
  // Whether the page is to be mapped write-protected.
  virtual bool Protects(uint64_t /*page*/) const { return false; }
  // Whether its agent may have moved pages that it has not handed over yet.
  virtual bool has_pages_in_transit() const { return false; }
  // Whether the process has only one thread, not counting the agent's.
  virtual bool HasOneThread() const { return false; }
  virtual void Touched(Range pages, Touch touch) = 0;
  virtual void Changed(const MemoryEvent& event) = 0;
  // A thread needs a page that cannot be read back. It is left waiting.
  virtual void LostPage() = 0;
};

class AddressSpace {
 public:
  struct Usage {
    Frames held;
    Frames swapped;
  };

  // A fault on the agent's cookie page is answered with cookie().
  AddressSpace(EvictedPageStore& store, UserfaultFile userfault, UserfaultFile fork_gate,
               AgentMemory agents, bool prepage, const Clock& clock = SystemClock());

  void SetOwner(AddressSpaceOwner* owner) { owner_ = owner; }
  uint64_t cookie() const { return cookie_; }
  AgentMemory agents_memory() const { return agents_; }
  const UserfaultFile& userfault() const { return userfault_; }
  ForkGate& fork_gate() { return fork_gate_; }
  const RangeMap<Slice>& evicted() const { return evicted_; }

  // Takes in faults and events. Reading an event lets its thread go on, so this must not be called
  // while the agent may be moving pages: the thread could map something else at the addresses that
  // the agent was given.
  void ReadMessages();
  // Applies the events if none is outstanding. True if the space is then settled.
  bool Settle();
  bool has_unapplied_events() const { return !events_.empty(); }
  // Requires a settled space. Records that an mremap of `source` is about to start or, given an
  // empty range, has ended. Returns whether any page of `source` is evicted.
  bool AnnounceRemap(Range source);
  bool has_announced_remap() const { return !announced_remap_.empty(); }
  // Records whether a fork is about to start whose child will start an agent of its own.
  void AnnounceFork(bool about_to_start) { fork_announced_ = about_to_start; }
  // Whether ForkGate::PassFork may be called.
  bool forks_may_pass() const { return forked_.empty() && !fork_gate_.restoring(); }
  // A fork or mremap that bypassed the agent's wrappers involved evicted pages, so the process must
  // not be paged any more (rule 6 in event_batch.h).
  bool bypassed_libc() const { return bypassed_libc_; }
  bool Register(Range range);
  // Waits for any call that holds the kernel's lock on this address space.
  void AwaitChanges() const { userfault_.Register(agents_.cookie_page()); }

  // Serves the faults that it can, and the children at the fork gate. While pages are `in_transit`
  // from the agent, faults on those pages keep waiting and no event is applied.
  void ServeFaults(Allowance& allowance, const RangeSet& in_transit);
  // Maps the evicted pages of `range` again if they are held, without counting that as a touch.
  void PutBack(Range range);
  // Restores the first evicted run of `range`. True if it is worth calling again at once.
  bool Restore(Range range = kAllAddresses);
  // Like Restore, but counts as a touch by the program. Returns the address that it reached.
  uint64_t Fetch(Range range, Allowance& allowance);
  // Maps `content`, which comes from a program's own pager. Returns how many bytes it mapped.
  uint64_t Provide(Range range, const std::byte* content);
  // Counts a page-in of `range`, all of which Provide has mapped.
  void Provided(Range range);

  // The agent has moved the pages of `range` out. Requires that no event has been applied since
  // it began.
  void Record(Range range, Slice pages);
  // Copies `ranges`, which are wholly evicted, into a new held batch. Empty if it cannot.
  Slice Gather(std::span<const Range> ranges, Instant last_access);
  // Queues for page-out those pages of `ranges` that are held and not yet queued.
  void QueueHeld(std::span<const Range> ranges, Instant last_access);
  // Drops the evicted pages of `range`.
  void Forget(Range range);
  std::optional<uint64_t> FirstEvicted(Range range) const;
  std::vector<Range> NotEvicted(Range range) const { return evicted_.Gaps(range); }
  // Frees the copies in swap of pages that have come back.
  void ForgetCleanCopies() { clean_.clear(); }

  // Call it when pages have left the process without being recorded. From then on every fault is
  // left waiting, since zeros could be the wrong answer.
  void Abandon() { abandoned_ = true; }

  // No page is evicted here, and no fork is pending whose child could have inherited evicted pages.
  bool whole() const {
    return !abandoned_ && evicted_.empty() && events_.empty() && fork_gate_.empty();
  }
  // The process has exited or called exec. Known after Settle.
  bool gone() const { return gone_; }
  // ServeFaults has work left, and should be called again in a moment.
  bool must_retry() const {
    return !gone_ && (!events_.empty() || interrupted_ || fork_gate_.restoring());
  }
  // Whether this is a forked child without an agent that is waiting to get all its pages back.
  bool awaits_all_pages() const;
  // Requires whole(). Lets a child that awaits all its pages go on. False if it must be
  // tried again.
  bool ConfirmWhole();
  // When the oldest fault that is waiting came.
  Instant waiting_since() const { return faults_.empty() ? kNever : faults_.front().since; }
  Usage MeasureUsage() const;

 private:
  enum class Supplied { kYes, kTryAgain, kLost };
  struct Fault {
    uint64_t page;
    Instant since;
  };

  // False to leave the fault waiting.
  bool Serve(uint64_t page, Allowance& allowance, const RangeSet& in_transit);
  // The pages to supply for a fault.
  Range WindowFor(uint64_t page, const FaultPlan& plan);
  UserfaultFile::Progress Copy(Range range, const std::byte* content) const;
  // Handles a page that cannot be read back: ends the process or, if there is no agent to do that,
  // makes the page raise SIGBUS.
  void Lose(uint64_t page);
  Supplied SupplyAgents(Range page, uint64_t first_word);
  Supplied SupplyPoison(Range range);
  Supplied SupplyZeros(Range range, Allowance& allowance);
  // Maps the evicted pages of `range`, and takes them off `evicted_`.
  Supplied SupplyEvicted(Range range, Allowance* allowance);
  // Like SupplyEvicted, but stops at the first evicted range that is not a probe.
  void SupplyProbes(Range range, Allowance& allowance);
  Supplied SupplySlice(Range range, const Slice& slice, uint32_t more, Allowance* allowance);
  void Arrived(Range range, const Slice& slice, Allowance* allowance);

  EvictedPageStore& store_;
  const Clock& clock_;
  UserfaultFile userfault_;
  ForkGate fork_gate_;
  const AgentMemory agents_;
  const uint64_t cookie_;
  std::optional<Prepager> prepager_;
  AddressSpaceOwner* owner_ = nullptr;

  RangeMap<Slice> evicted_;
  // The swap copies of pages that were paged in. A page that is unchanged at its next eviction need
  // not be written again.
  RangeMap<Slice> clean_;
  EventBatch<Slice> events_;
  std::vector<Fd> forked_;  // The userfaultfd of each fork in the batch.
  Range announced_remap_;
  std::vector<Fault> faults_;  // The oldest first, so that a scarce allowance starves none.
  bool fork_announced_ = false;
  bool interrupted_ = false;
  bool abandoned_ = false;
  bool bypassed_libc_ = false;
  bool gone_ = false;
};

}  // namespace truce
