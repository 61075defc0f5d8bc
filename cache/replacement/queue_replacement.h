// The cache's default replacement, which keeps scans from displacing data that is reused.
//
//              new block                      reused, or a ghost hit
//                  |                       +-------------------------+
//                  v                       |                         v
//   probation: unwatched ---> watched -----+        protected:    active <---> inactive
//                                |                                                |
//                                v                                                v
//                             evicted                                          evicted
//
// Protected blocks are on Mach's second-chance queues. Probation is first in, first out, and
// supplies the victims while it has at least a fifth of the cache. So a scan of any pattern
// recycles its own blocks.
//
// A program's first use of what the kernel has read ahead can look like a reuse. So while few
// blocks on probation are reused, as during a scan, a block needs two reuses to displace a
// protected one.
//
// Watching a block costs a reference fault at its next use. A working set that fits in the cache
// should not pay that, so a new block skips probation while the protected part has room, unless it
// comes from a stream.

#pragma once

#include "cache/replacement/replacement.h"
#include "vmarb/core/paging_queues.h"

namespace truce {

class QueueReplacement final : public Replacement {
 public:
  void SetRoom(Frames room) override { room_ = room; }

  void Touch(Block& block, AccessPattern pattern, bool is_new, Instant now) override;
  void Reference(Block& block, Instant now) override;
  void NoteGhostHit(Block& block, const Ghosts::Ghost& ghost, Instant now) override;
  void Update(Block& block, bool evictable) override;

  bool WatchAfterStream(Block& block) override;
  std::vector<Block*> TakeBlocksToWatch() override;
  std::vector<Block*> TakeIdleBlocksToWatch(Instant idle_since) override;

  Block* Victim(Instant other_pool_oldest) override;

  std::optional<Instant> OldestAccess() override;
  Frames evictable() const override { return protected_.total() + probation_.total(); }
  void ForEach(absl::FunctionRef<void(Block&)> visit) override;

 private:
  // The two queues of `probation_`.
  static constexpr Queue kUnwatched = Queue::kActive;
  static constexpr Queue kWatched = Queue::kInactive;

  PagingQueues& QueuesOf(const Block& block) {
    return block.on_probation ? probation_ : protected_;
  }
  bool ProtectedIsFull() const { return protected_frames_ * 3 >= room_ * 2; }
  bool MaySkipProbation(AccessPattern pattern, bool is_new) const;
  // Counts a sign that `block` is reused, and says whether to act on it.
  bool BelievesReuse(Block& block);
  void Protect(Block& block, Instant now);
  void SetProbation(Block& block, bool on_probation);
  bool DeservesProtection(const Ghosts::Ghost& ghost);
  // Moves the oldest unwatched block on probation, which must exist, to the watched queue.
  Block* WatchOldestOnProbation();
  // The next victim of each part, or null.
  QueuedRun* ProbationVictim();
  QueuedRun* ProtectedVictim();

  PagingQueues protected_;
  PagingQueues probation_;
  // These also count the blocks that are on no queue, because they are dirty or being loaded.
  Frames protected_frames_;
  Frames all_frames_;
  Frames room_;
  // Rises with each reuse on probation, and falls with each new block.
  int reuse_score_ = 0;
};

}  // namespace truce
