// Mach 3.0's second-chance queues, for the frames of one pool.
//
//                Activate             NextToDeactivate            NextVictim
//      (new) ---------------> active ------------------> inactive ------------> (evicted)
//                               ^                           |
//                               +---------------------------+
//                                NextVictim, if referenced
//
// The pool clears a run's reference by unmapping it as it becomes inactive. The next touch is a
// reference fault: the pool maps the run again and calls Reference, and the run stays where it is
// until the scan reaches it.
//
// Runs that a sequential stream has left behind wait on a queue of their own, the passed queue.
// They count as inactive and are evicted first, so that a sequential scan reuses its own frames
// instead of displacing other data.
//
// Invariants:
//  1. A run is on at most one queue, and knows which.
//  2. A queue's size is the sum of its runs' sizes.
//  3. A referenced run is never a victim.

#pragma once

#include <array>
#include <boost/intrusive/list.hpp>
#include <cstdint>
#include <optional>

#include "base/units.h"

namespace truce {

enum class Queue : uint8_t { kActive, kInactive, kPassed, kNone };

// Frames that age and leave together. A pool derives its block or extent from this, and removes it
// from the queues before destroying it.
class QueuedRun : public boost::intrusive::list_base_hook<> {
 public:
  Queue queue() const { return queue_; }
  Frames frames() const { return Frames(frames_); }
  Instant last_access() const { return last_access_; }
  bool referenced() const { return referenced_; }

 private:
  friend class PagingQueues;

  Instant last_access_;
  int32_t frames_ = 0;
  Queue queue_ = Queue::kNone;
  bool referenced_ = false;
};

// Owns no runs, allocates nothing and has no lock: the pool's own lock guards it.
class PagingQueues {
 public:
  // Each moves `run` to the tail (the newest end) of a queue, and clears its reference.
  void Activate(QueuedRun& run) { MoveTo(Queue::kActive, run); }
  void Deactivate(QueuedRun& run) { MoveTo(Queue::kInactive, run); }
  void Pass(QueuedRun& run) { MoveTo(Queue::kPassed, run); }

  // Does nothing to a run that is on no queue.
  void Remove(QueuedRun& run);

  // These work on any run, queued or not, and leave it in its place.
  void Resize(QueuedRun& run, Frames frames);
  static void SetLastAccess(QueuedRun& run, Instant when) { run.last_access_ = when; }
  static void Reference(QueuedRun& run, Instant now);

  // While less than two thirds of the frames are inactive: moves the oldest active run to the
  // inactive queue and returns it, for the pool to unmap. Otherwise null.
  QueuedRun* NextToDeactivate();

  // The run to evict next, still on its queue; null if no inactive run is left. Referenced runs met
  // on the way become active. A passed run goes first, unless it was used after `other_pool_oldest`
  // and an inactive one is older: see ReclaimRequest.
  QueuedRun* NextVictim(Instant other_pool_oldest = kNever);

  // The access time of the older of the next passed and the next inactive victim, or else of the
  // oldest active run.
  std::optional<Instant> OldestAccess();

  // The run that has been on `queue` the longest, or null.
  QueuedRun* Front(Queue queue);

  // Visits every run. The visitor leaves the queues as they are.
  void ForEach(auto visit) {
    for (List& list : lists_) {
      for (QueuedRun& run : list) visit(run);
    }
  }

  Frames size(Queue queue) const { return sizes_[static_cast<size_t>(queue)]; }
  Frames inactive() const { return size(Queue::kInactive) + size(Queue::kPassed); }
  Frames total() const { return size(Queue::kActive) + inactive(); }
  Frames inactive_target() const { return total() * 2 / 3; }

 private:
  using List = boost::intrusive::list<QueuedRun, boost::intrusive::constant_time_size<false>>;

  void MoveTo(Queue queue, QueuedRun& run);
  // The first unreferenced run of `queue`, after giving those before it their second chance.
  QueuedRun* FirstUnreferenced(Queue queue);

  List& ListOf(Queue queue) { return lists_[static_cast<size_t>(queue)]; }
  Frames& SizeOf(Queue queue) { return sizes_[static_cast<size_t>(queue)]; }

  std::array<List, 3> lists_;
  std::array<Frames, 3> sizes_;
};

}  // namespace truce
