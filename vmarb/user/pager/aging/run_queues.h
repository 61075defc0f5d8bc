// Mach's queues over the mapped pages of one process or one memory object, a run at a time.
//
// Unmapping all of a heap to learn whether it is in use would stall the program, which is what
// Truce exists to prevent. So a run that becomes inactive loses just one page, its probe. A
// touch of that page is the run's reference fault. Only a run whose probe stays untouched is
// unmapped whole, and its pages then wait in the EvictedPageStore, where a touch is still only a
// reference fault.
//
// With a Chooser the queues still place the probes, and stand in whenever it names no victim.

#pragma once

#include <map>
#include <span>

#include "vmarb/core/paging_queues.h"
#include "vmarb/user/pager/aging/chooser.h"
#include "vmarb/user/pager/faults/touch.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce {

struct Run : QueuedRun {
  Range range;
  Range probe;  // The run's evicted probe page, or empty if it has none.
  Instant probed_at;
  bool introduced = false;  // The chooser has been told of it.
};

class RunQueues {
 public:
  struct Choice {
    std::vector<Run*> runs;  // Still on the queues, in the order of their addresses.
    bool overruled = false;  // There is a chooser, and these are not its choice.
  };

  // `run_size` is a power of two. `chooser` may be null, and outlives the queues.
  RunQueues(uint64_t run_size, Chooser* chooser) : run_size_(run_size), chooser_(chooser) {}
  RunQueues(const RunQueues&) = delete;
  RunQueues& operator=(const RunQueues&) = delete;
  ~RunQueues();

  // Learns which pages are mapped now. Runs that are new count as last used at `when`.
  void Survey(std::span<const Range> mapped, Instant when);
  void Touched(Range pages, Touch touch, Instant now);
  // Call it on a fault at `address`. It tells the chooser about the runs that earlier faults
  // brought in, which the program has used by now. If told sooner, MRU would evict them before
  // their first use.
  void Introduce(uint64_t address);
  // Passes an event that the queues do not use on to the chooser.
  void Notify(PageEvent event, uint64_t address);

  // If the inactive queue is too short, deactivates the oldest active run and returns it to be
  // probed. Null otherwise, or if that run was seen in use at or after `seen_before`.
  Run* NextToProbe(Instant seen_before, Instant now);
  // The oldest inactive run that has not been referenced, or null.
  Run* NextUnreferenced() { return static_cast<Run*>(queues_.NextVictim()); }
  // Up to `count` runs, each of which the caller must Remove or Renew. Returns nullopt while the
  // chooser has yet to answer. With `overrule`, the queues choose without asking the chooser.
  std::optional<Choice> Victims(size_t count, bool overrule, Instant now);
  // The run is being unmapped whole. What stays behind is found again by the next survey.
  void Remove(Run& run);
  // Removes the runs that lie wholly in `range`.
  void RemoveWithin(Range range);
  // The run stays after all, and starts again as if it were new.
  void Renew(Run& run, Instant now);

  Run* Find(uint64_t address);
  // The first that starts there or later, or null.
  const Run* AtOrAfter(uint64_t address) const;
  // The addresses of the runs that the chooser knows.
  std::vector<uint64_t> Introduced() const;
  // All runs, with neighbours joined.
  std::vector<Range> Ranges() const;
  // How far the inactive queue is below its target. Zero if the chooser has no use for probes.
  Frames inactive_shortfall() const;
  size_t size() const { return runs_.size(); }
  int64_t probes_touched() const { return probes_touched_; }

 private:
  // Second is true for a run that is new, and so on no queue.
  std::pair<Run&, bool> FindOrAdd(uint64_t address);
  void Announce(Run& run);
  void Tell(PageEvent event, const Run& run);
  // Moves the scan on by one run, as an eviction does, and returns the one that it would evict.
  Run* Scan();

  const uint64_t run_size_;
  Chooser* const chooser_;
  std::map<uint64_t, Run> runs_;
  PagingQueues queues_;
  std::vector<uint64_t> newcomers_;
  int64_t probes_touched_ = 0;
};

}  // namespace truce
