// Has a process's agent move pages out, and records them as evicted.
//
// The agent is given addresses, so the mappings there must not change until it has moved the pages:
//
//  1. A request is made only while the address space is settled: it has no pending event.
//  2. No event is read while the agent works on it. The kernel refuses a move while an event is
//     outstanding, so the agent cannot take a page of a mapping that has been replaced.
//  3. An agent that takes too long loses the right to move: its staging area is unregistered.
//     Events may then be read again, but none is applied until the agent has said what it took.
//
// Rules 1 and 2 also hold when the agent moves pages back (see FrameReturn).

#pragma once

#include <optional>
#include <span>
#include <vector>

#include "vmarb/user/pager/faults/frame_return.h"
#include "vmarb/user/pager/faults/page_taker.h"
#include "vmarb/user/pager/faults/registration.h"
#include "vmarb/user/pager/process/activity.h"
#include "vmarb/user/pager/process/agent_link.h"
#include "vmarb/user/pager/process/direct_io_watch.h"

namespace truce {

// For memory whose owner has to know of each page that leaves.
class EvictionObserver {
 public:
  virtual bool Observes(Range range) const = 0;
  virtual void AboutToTake(Range range) = 0;
  virtual void Taken(Range range, const std::byte* content) = 0;

 protected:
  ~EvictionObserver() = default;
};

class PageEvictor final : public PageTaker {
 public:
  struct Parts {
    EvictedPageStore& store;
    const ProcessView& view;
    Activity& activity;
    AgentLink& agent;
    AddressSpace& space;
    Registration& registration;
    EvictionObserver& observer;
  };

  explicit PageEvictor(const Parts& parts) : parts_(parts), direct_io_(parts.view.pid()) {}

  // Registers the agent's pages. Nothing can be taken before this has succeeded.
  bool Prepare();

  // Ask, Take and Retry require an idle agent and no pending events, and start at most one request.
  uint64_t Ask(Way way, std::span<const Range> ranges, Instant now) override;
  // Like Ask, for ranges that Registration::Takeable has just given. True if it made a request.
  bool Take(Way way, std::span<const Range> ranges, Instant now);
  // Asks again for the pages that the last request had to leave. True if it made a request.
  bool Retry(Instant now);

  // Checks whether a direct read may be filling the moved pages. Call it before receiving the
  // agent's answer, which copies those pages.
  void LookForUnpinnedReads();
  void Hear(AgentAnswer& answer, Instant now);
  // Unregisters an overdue agent's staging area, so that it can move no more pages. Returns when to
  // call it again at the latest.
  Instant CheckDeadline(Instant now);

  // Whether the last eviction is being undone. No fault may be served meanwhile.
  bool returning() const { return frame_return_.has_value(); }
  void ContinueReturn(Instant now);

  // Whether the address space's messages may be read now.
  bool may_read() const { return !is_taking() && !parts_.agent.returning(); }
  // The pages that the agent may have moved, and has not handed over yet.
  const RangeSet& in_transit() const { return in_transit_; }
  // Until then the agent would refuse, as a thread is in a call that forbids eviction.
  Instant postponed_until() const { return postponed_until_; }
  // Grows whenever pages leave the process.
  int64_t progress() const { return progress_; }
  // True if the process has a file open whose direct reads do not pin their buffers (see
  // DirectIoWatch). No more of its pages are evicted then.
  bool found_unpinned_io() const { return direct_io_.found(); }

 private:
  bool is_taking() const { return parts_.agent.taking() && !revoked_; }
  void Revoke();
  std::vector<Range> TakeableOf(std::span<const Range> ranges) const;
  std::vector<Range> MovedOf(const AgentAnswer::Piece& piece) const;
  void Record(AgentAnswer& answer, Instant now);

  const Parts parts_;
  DirectIoWatch direct_io_;

  // The request that is under way.
  Way way_ = Way::kUnmap;
  RangeSet in_transit_;
  bool revoked_ = false;
  std::optional<FrameReturn> frame_return_;
  // Pages to ask for once more: shared ones, after the agent has unshared them, or those of a
  // postponed request.
  std::vector<Range> to_retry_;
  bool is_second_try_ = false;
  Instant postponed_until_;
  int64_t progress_ = 0;
};

}  // namespace truce
