// Which blocks stay in memory: the queues, the charges to the ledger, and eviction.
//
// The kernel serves reads of its copies without telling us, so a block keeps one twin: a page that
// we hold as well. Clearing the block's reference unmaps that page alone, and the next read of it
// is a reference fault, served from memory. One page stands for the block, as a sample.
//
// Invariants, whenever the lock is free:
//  1. The pool's charge is the sum of all footprints, plus the frames of unfinished unmappings.
//  2. A block is on a queue if it is clean and has a page, and never if it is not clean.
//  3. A block has at most one twin.

#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "base/clock.h"
#include "cache/blocks/block.h"
#include "cache/kernel/unmapper.h"
#include "cache/replacement/access_log.h"
#include "cache/replacement/ghosts.h"
#include "cache/replacement/policy_replacement.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

class Residency {
 public:
  // Holds the cache lock. On release it settles with the ledger, and starts unmappings.
  class ABSL_SCOPED_LOCKABLE Lock {
   public:
    explicit Lock(Residency& residency) ABSL_EXCLUSIVE_LOCK_FUNCTION(residency.mutex)
        : residency_(residency) {
      residency.mutex.Lock();
    }
    ~Lock() ABSL_UNLOCK_FUNCTION() ABSL_NO_THREAD_SAFETY_ANALYSIS { residency_.Unlock(); }
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;

   private:
    Residency& residency_;
  };

  Residency(FrameBroker& broker, const Clock& clock, PagePool& pages, Unmapper& unmapper)
      : broker_(broker), clock_(clock), pages_(pages), unmapper_(unmapper) {}

  // For stepping out of a Lock to do I/O; mutex.Lock() steps back in.
  void Unlock() ABSL_UNLOCK_FUNCTION(mutex);

  // Finds or makes a block for an access. A new block joins `home`, unless its
  // ghost says that it deserves better. Update comes next.
  Block& Touch(BlockMap& map, int64_t index, Queue home) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  void Reference(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // Restores the invariants after any change to a block, which it erases if nothing is left.
  void Update(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // Clears the references of the blocks that a stream has left on the passed queue.
  void Pass(BlockMap& map, ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // Starts to take a range out of the kernel's cache, once the lock is released.
  std::future<void> Unmap(BlockMap& map, ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);

  // As in Pool.
  std::optional<Instant> OldestAccess() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  ReclaimResult Reclaim(const ReclaimRequest& request) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  void RefillInactive() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);

  // Lets a live policy choose the victims. The paging queues then only date the blocks, for the
  // arbiter; the default policy is the queues themselves. Call it while the cache is empty.
  void UsePolicy(std::string_view name) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);

  // For `truce trace`: see AccessLog. The first period holds the blocks that are cached now.
  void StartLog() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  AccessPeriod EndLogPeriod() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  void StopLog() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) { log_.reset(); }

  void FitTo(Frames budget) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) { ghosts_.FitTo(budget); }
  // True if blocks that wait for the store keep much of the cache out of pageout's reach.
  bool Clogged() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    return queues_.total() * 4 < in_blocks_ * 3;
  }

  // The frames of all blocks' own copies. Needs no lock.
  Frames buffers() const { return Frames(buffers_); }

  // The cache lock. It guards all blocks, and the state of all files.
  Mutex mutex;

 private:
  // Update, but for the log and the erasing. False if nothing is left of the block.
  bool Recount(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // Drops our copies of what the kernel has, but for one twin.
  void ShedCopies(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  bool DeservesToStay(const Ghosts::Ghost& ghost) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  Block* NextVictim(Instant rival) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // False if enough is inactive.
  bool DeactivateOne() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  void ClearReference(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  void Evict(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);
  // The frames of `unmapping` have left their blocks, and stay charged until it is done.
  void Post(BlockMap& map, Unmapping unmapping) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex);

  FrameBroker& broker_;
  const Clock& clock_;
  PagePool& pages_;
  Unmapper& unmapper_;
  std::atomic<int64_t> buffers_ = 0;

  PagingQueues queues_ ABSL_GUARDED_BY(mutex);
  Ghosts ghosts_ ABSL_GUARDED_BY(mutex);
  std::unique_ptr<PolicyReplacement> policy_ ABSL_GUARDED_BY(mutex);
  std::optional<AccessLog> log_ ABSL_GUARDED_BY(mutex);
  Frames in_blocks_ ABSL_GUARDED_BY(mutex);
  // What Unlock has to pass on.
  Frames unsettled_ ABSL_GUARDED_BY(mutex);
  std::vector<Unmapping> unposted_ ABSL_GUARDED_BY(mutex);
};

}  // namespace truce
