#include "cache/replacement/queue_replacement.h"

#include <algorithm>
#include <utility>

namespace truce {
namespace {

// Victims come from probation first only while it has a fifth of the cache. That is enough for
// read-ahead to stay until it is read, and gives a new block time to be reused.
constexpr int64_t kProbationShare = 5;
// The score stays in its upper half while at least one new block in two is reused.
constexpr int kScorePerReuse = 2;
constexpr int kHighestReuseScore = 16;
// This keeps each hold of the cache lock short, however large the cache is.
constexpr size_t kMostWatchedAtOnce = 256;

}  // namespace

void QueueReplacement::Touch(Block& block, AccessPattern pattern, bool is_new, Instant now) {
  if (pattern == AccessPattern::kWarming) return Protect(block, now);
  if (is_new) reuse_score_ = std::max(reuse_score_ - 1, 0);
  // A block that skipped probation and has not been reused goes on probation if it grows once the
  // protected part is full.
  if (!block.reused && !MaySkipProbation(pattern, is_new)) SetProbation(block, true);
  // A miss says nothing about the pages that the block already has, so it does not refresh the
  // block's age. The exception is a block that was read ahead: its probation starts when the stream
  // reaches it.
  const bool stream_arrives =
      block.on_probation && (pattern == AccessPattern::kStream || block.unread != 0);
  if (block.queue() == Queue::kNone || stream_arrives) PagingQueues::SetLastAccess(block, now);
  if (block.queue() != Queue::kNone && stream_arrives) probation_.Activate(block);
}

bool QueueReplacement::MaySkipProbation(AccessPattern pattern, bool is_new) const {
  if (pattern == AccessPattern::kStream && is_new) return false;
  // Small files get a lower limit, because their inodes shrink the room. If a scan of them filled
  // the protected part, that shrinking would then evict older protected blocks.
  if (pattern == AccessPattern::kSmallFile) return protected_frames_ * 2 < room_;
  return protected_frames_ * 4 < room_ * 3;
}

void QueueReplacement::Reference(Block& block, Instant now) {
  if (BelievesReuse(block)) return Protect(block, now);
  // The block starts its probation again, and will be watched for a second reuse.
  PagingQueues::SetLastAccess(block, now);
  if (block.queue() != Queue::kNone) probation_.Activate(block);
}

bool QueueReplacement::BelievesReuse(Block& block) {
  if (!block.on_probation) return true;
  reuse_score_ = std::min(reuse_score_ + kScorePerReuse, kHighestReuseScore);
  return std::exchange(block.perhaps_reused, true) || !ProtectedIsFull() ||
         reuse_score_ > kHighestReuseScore / 2;
}

void QueueReplacement::Protect(Block& block, Instant now) {
  block.reused = true;
  SetProbation(block, false);
  PagingQueues::Reference(block, now);
  if (block.queue() == Queue::kActive) protected_.Activate(block);
}

void QueueReplacement::NoteGhostHit(Block& block, const Ghosts::Ghost& ghost, Instant now) {
  if (block.reused) return;
  if (!block.on_probation) return Protect(block, now);
  if (!DeservesProtection(ghost)) return;
  // A block may be read back in several requests. Resetting the flag counts them as one reuse.
  block.perhaps_reused = ghost.perhaps_reused;
  if (BelievesReuse(block)) Protect(block, now);
}

void QueueReplacement::Update(Block& block, bool evictable) {
  const Frames growth = block.footprint() - block.frames();
  all_frames_ += growth;
  if (!block.on_probation) protected_frames_ += growth;
  PagingQueues& queues = QueuesOf(block);
  queues.Resize(block, block.footprint());
  if (!evictable) {
    queues.Remove(block);
  } else if (block.queue() == Queue::kNone) {
    queues.Activate(block);
  }
}

bool QueueReplacement::WatchAfterStream(Block& block) {
  if (!block.on_probation || block.queue() != kUnwatched) return false;
  probation_.Deactivate(block);
  return true;
}

std::vector<Block*> QueueReplacement::TakeBlocksToWatch() {
  std::vector<Block*> blocks;
  // The younger half of probation stays unwatched. The kernel has read those blocks ahead, and the
  // program's first use of them would look like a reuse.
  while (blocks.size() < kMostWatchedAtOnce &&
         probation_.size(kUnwatched) > probation_.size(kWatched)) {
    blocks.push_back(WatchOldestOnProbation());
  }
  while (blocks.size() < kMostWatchedAtOnce) {
    QueuedRun* run = protected_.NextToDeactivate();
    if (run == nullptr) break;
    blocks.push_back(static_cast<Block*>(run));
  }
  return blocks;
}

std::vector<Block*> QueueReplacement::TakeIdleBlocksToWatch(Instant idle_since) {
  std::vector<Block*> blocks;
  while (blocks.size() < kMostWatchedAtOnce) {
    const QueuedRun* oldest = probation_.Front(kUnwatched);
    if (oldest == nullptr || oldest->last_access() > idle_since) break;
    blocks.push_back(WatchOldestOnProbation());
  }
  return blocks;
}

Block* QueueReplacement::Victim(Instant other_pool_oldest) {
  QueuedRun* victim = ProbationVictim();
  const bool probation_has_its_share =
      (all_frames_ - protected_frames_) * kProbationShare >= all_frames_;
  if (victim == nullptr || !probation_has_its_share || victim->last_access() > other_pool_oldest) {
    QueuedRun* other = ProtectedVictim();
    if (victim == nullptr || (other != nullptr && other->last_access() < victim->last_access())) {
      victim = other;
    }
  }
  return static_cast<Block*>(victim);
}

std::optional<Instant> QueueReplacement::OldestAccess() {
  const Block* oldest = Victim(Instant::min());
  return oldest != nullptr ? std::optional(oldest->last_access()) : std::nullopt;
}

void QueueReplacement::ForEach(absl::FunctionRef<void(Block&)> visit) {
  for (PagingQueues* queues : {&protected_, &probation_}) {
    queues->ForEach([&](QueuedRun& run) { visit(static_cast<Block&>(run)); });
  }
}

void QueueReplacement::SetProbation(Block& block, bool on_probation) {
  if (block.on_probation == on_probation) return;
  const bool queued = block.queue() != Queue::kNone;
  QueuesOf(block).Remove(block);
  block.on_probation = on_probation;
  protected_frames_ += block.frames() * (on_probation ? -1 : 1);
  if (queued) QueuesOf(block).Activate(block);
}

// A block that comes back soon is part of a working set. It is protected if there is room, or if it
// would replace a block that has been idle for longer. So when a loop is too large for the cache, a
// fixed part of it stays.
bool QueueReplacement::DeservesProtection(const Ghosts::Ghost& ghost) {
  if (ghost.distance > all_frames_ * 2) return false;
  if (protected_frames_ * 3 < all_frames_ * 2) return true;
  for (const Queue queue : {Queue::kInactive, Queue::kActive}) {
    const QueuedRun* oldest = protected_.Front(queue);
    if (oldest != nullptr && oldest->last_access() < ghost.last_access) return true;
  }
  return false;
}

Block* QueueReplacement::WatchOldestOnProbation() {
  QueuedRun* oldest = probation_.Front(kUnwatched);
  probation_.Deactivate(*oldest);
  return static_cast<Block*>(oldest);
}

QueuedRun* QueueReplacement::ProbationVictim() {
  QueuedRun* watched = probation_.Front(kWatched);
  return watched != nullptr ? watched : probation_.Front(kUnwatched);
}

QueuedRun* QueueReplacement::ProtectedVictim() {
  QueuedRun* inactive = protected_.NextVictim();
  return inactive != nullptr ? inactive : protected_.Front(Queue::kActive);
}

}  // namespace truce
