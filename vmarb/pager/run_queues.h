// Mach's queues over the mapped pages of one process, a run at a time.
//
// Unmapping a live heap only to learn that it is live would cause the very stall that Truce exists
// to prevent. So a run that becomes inactive loses just one page, its probe. A touch of that page
// is the run's reference fault. Only a run whose probe stays untouched is unmapped whole, and its
// pages then wait in the Depot, each still a reference fault away.

#pragma once

#include <map>
#include <span>

#include "vmarb/core/paging_queues.h"
#include "vmarb/pager/address_space.h"

namespace truce {

struct Run : QueuedRun {
  Range range;
  Range probe;  // Empty unless it is away.
  Instant probed_at;
};

class RunQueues {
 public:
  RunQueues() = default;
  RunQueues(const RunQueues&) = delete;
  RunQueues& operator=(const RunQueues&) = delete;
  ~RunQueues() { Survey({}, {}); }

  // Learns which pages are mapped now. Runs that are new count as last used at `when`.
  void Survey(std::span<const Range> mapped, Instant when);
  void Touched(Range pages, Touch touch, Instant now);

  // An active run that is now inactive and needs a probe, if there are too few such. Only one that
  // was last seen in use before `seen_before` will do.
  Run* NextToProbe(Instant seen_before, Instant now);
  // The oldest inactive run that has not been referenced, or null.
  Run* NextUnreferenced() { return static_cast<Run*>(queues_.NextVictim()); }
  // That, or failing it the oldest active one.
  Run* NextVictim();
  // The run is being unmapped whole. What stays behind is found again by the next survey.
  void Remove(Run& run);

  Frames inactive_shortfall() const { return queues_.inactive_target() - queues_.inactive(); }
  size_t size() const { return runs_.size(); }

 private:
  // Second is true for a run that is new, and so on no queue.
  std::pair<Run&, bool> Find(uint64_t address);

  std::map<uint64_t, Run> runs_;
  PagingQueues queues_;
};

}  // namespace truce
