// Keeps the account of all cached blocks: charges them to the ledger, and evicts them for pageout.
// A Replacement chooses the victims.
//
// The kernel serves reads from its own copies without telling us. So each block keeps one *sample
// page*, which both we and the kernel have. To *watch* a block, we unmap that page alone. Its next
// read comes to us as a reference fault, which is served from memory and counts as a reuse of the
// whole block.
//
// Invariants, whenever the cache lock is free:
//  1. The pool's charge is the sum of all footprints, plus the frames of unfinished unmappings.
//  2. A block has at most one duplicated page, apart from `patched` ones.
//  3. A block is evictable if it is clean and has a page.

#pragma once

#include <atomic>
#include <boost/intrusive/list.hpp>
#include <future>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "base/clock.h"
#include "base/mutex.h"
#include "cache/blocks/block_map.h"
#include "cache/kernel/unmapper.h"
#include "cache/replacement/access_log.h"
#include "cache/replacement/gain_estimator.h"
#include "cache/replacement/ghosts.h"
#include "cache/replacement/replacement.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

class Residency {
 public:
  // Holds the cache lock. Releasing it passes any change in the charge on to the ledger, and starts
  // the pending unmappings.
  class ABSL_SCOPED_LOCKABLE Lock {
   public:
    explicit Lock(Residency& residency) ABSL_EXCLUSIVE_LOCK_FUNCTION(cache_lock)
        : residency_(residency) {
      residency.Acquire();
    }
    ~Lock() ABSL_UNLOCK_FUNCTION() { residency_.Release(); }
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;

   private:
    Residency& residency_;
  };

  Residency(FrameBroker& broker, const Clock& clock, PagePool& pages, Unmapper& unmapper);

  // Releases the cache lock while `work` runs, and returns its result.
  auto WithoutLock(auto work) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) {
    Release();
    auto result = work();
    Acquire();
    return result;
  }
  // Waits for `condition`, releasing the cache lock meanwhile.
  void Wait(CondVar& condition) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // To change a block: Touch it, note the read or write, change it, and then Update it.

  // Finds or makes a block to which an access is about to add pages.
  Block& Touch(BlockMap& map, int64_t index, AccessPattern pattern)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Counts a reuse of the block.
  void Reference(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // A program has read pages that were not cached, or only read ahead.
  void NoteMisses(Block& block, PageMask pages) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Pages enter the cache for a reason that more memory would not remove, such as a write.
  void NoteFirstUse(Block& block, PageMask pages) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Restores the invariants after a change to a block. Erases the block if nothing is left of it.
  void Update(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // True if a program has used a page of `range` before, whether it is still cached or now a ghost.
  bool WasUsed(BlockMap& map, ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // A stream has finished with `range`, so any later use of it is a reuse.
  void NoteStreamPassed(BlockMap& map, ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Starts to take a range out of the kernel's cache, once the lock is released.
  std::future<void> Unmap(BlockMap& map, ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // As in Pool.
  std::optional<Instant> OldestAccess() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  bool WouldGainFromMoreFrames() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  ReclaimResult Reclaim(const ReclaimRequest& request) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void RefillInactive() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // Adapts to the ledger's present budget. RefillInactive does so too.
  void FollowBudget() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Starts to watch some new blocks that have been idle for a while. False if there were none.
  bool WatchIdleBlocks() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Lets a live policy of vmarb/policy choose the victims. Call it while the cache is empty.
  void UsePolicy(std::string_view name) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // For `truce trace`: see AccessLog. The first period holds the blocks that are cached now.
  void StartLog() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  AccessPeriod EndLogPeriod() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void StopLog() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) { log_.reset(); }

  // True if over a quarter of the cache is in blocks that are waiting for store I/O.
  bool MuchIsUnevictable() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) {
    return replacement_->evictable() * 4 < in_blocks_ * 3;
  }
  // The frames of our own copies in all blocks. Needs no lock.
  Frames own_copies() const { return Frames(own_copies_); }

 private:
  using DirtyBlocks = boost::intrusive::list<
      Block, boost::intrusive::member_hook<Block, Block::DirtyLink, &Block::dirty_link>,
      boost::intrusive::constant_time_size<false>>;

  void Acquire() ABSL_EXCLUSIVE_LOCK_FUNCTION(cache_lock);
  void Release() ABSL_UNLOCK_FUNCTION(cache_lock);

  // Update, but without logging or erasing. False if nothing is left of the block.
  bool Recount(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Frees our copies of the pages that the kernel has, except for the sample page.
  void FreeDuplicates(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void Watch(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // A clean block, or else a dirty one that also has clean or mapped pages. Null if there is none.
  Block* NextVictim(Instant other_pool_oldest) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Frees all of `block` except our copies of its unsaved pages.
  void Evict(Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The frames of `unmapping` have left their blocks, and stay charged until it is done.
  void QueueUnmapping(BlockMap& map, Unmapping unmapping) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  FrameBroker& broker_;
  const Clock& clock_;
  PagePool& pages_;
  Unmapper& unmapper_;
  std::atomic<int64_t> own_copies_ = 0;
  Mutex mutex_;  // The cache lock.

  std::unique_ptr<Replacement> replacement_ ABSL_GUARDED_BY(cache_lock);
  // The dirty blocks from which Evict could take something, in the order in which they got dirty.
  DirtyBlocks dirty_blocks_ ABSL_GUARDED_BY(cache_lock);
  Ghosts ghosts_ ABSL_GUARDED_BY(cache_lock);
  GainEstimator gain_ ABSL_GUARDED_BY(cache_lock);
  std::optional<AccessLog> log_ ABSL_GUARDED_BY(cache_lock);
  Frames budget_ ABSL_GUARDED_BY(cache_lock);
  Frames in_blocks_ ABSL_GUARDED_BY(cache_lock);
  // What Release has to pass on to the ledger and the unmapper.
  Frames unsettled_ ABSL_GUARDED_BY(cache_lock);
  std::vector<Unmapping> pending_unmappings_ ABSL_GUARDED_BY(cache_lock);
};

}  // namespace truce
