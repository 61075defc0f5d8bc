// What the arbiter knows of the two pools. They know nothing of each other.

#pragma once

#include <array>
#include <optional>

#include "base/units.h"

namespace truce {

enum class PoolKind { kFile, kVm };

constexpr PoolKind Other(PoolKind kind) {
  return kind == PoolKind::kFile ? PoolKind::kVm : PoolKind::kFile;
}

// One value for each pool.
template <typename T>
struct PerPool {
  T file{};
  T vm{};

  T& operator[](PoolKind kind) { return kind == PoolKind::kFile ? file : vm; }
  const T& operator[](PoolKind kind) const { return kind == PoolKind::kFile ? file : vm; }
};

struct ReclaimRequest {
  // How many frames to free or send to the laundry. Runs are not split, so the pool may exceed this
  // a little.
  Frames wanted;
  // How many of them may go to the laundry. If zero, the pool may only evict frames that need no
  // write.
  Frames may_launder;
  // The other pool's oldest access time, adjusted by the penalty so that it can be compared with
  // this pool's times. Frames used later than this should stay, because the other pool has older
  // ones. kNever if the other pool has nothing to give.
  Instant other_pool_oldest = kNever;
};

struct ReclaimResult {
  Frames freed;      // Released to the broker already.
  Frames laundered;  // Being written. The pool calls StartLaundry and FinishLaundry for them.
  Frames
      promised;  // Laundry too, but a job may give less. It calls RecordReclaimed for what it gave.
};

// The pageout thread makes these calls, one at a time and with no lock held.
class Pool {
 public:
  virtual ~Pool() = default;

  // When the pool's longest-unused frame was last used. Empty if it has none to give.
  virtual std::optional<Instant> OldestAccess() = 0;

  // The penalty for that frame, where its owner has chosen one that differs from `standard`.
  virtual Duration PenaltyOfOldest(Duration standard) { return standard; }

  // Whether the pool has evidence that more frames would turn misses into hits. A cache that only
  // one-pass scans are filling has none. Programs then lend it nothing, unless their penalty is 0.
  virtual bool WouldGainFromMoreFrames() { return true; }

  // Gives up frames in the order of the pool's queues. Never waits for a store or for swap: what
  // needs a write goes to the laundry.
  virtual ReclaimResult Reclaim(const ReclaimRequest& request) = 0;

  // Deactivates some frames and clears their references, so that the next Reclaim can tell which
  // are in use. Called after each round of pageout, whichever pool was the victim.
  virtual void RefillInactive() = 0;
};

}  // namespace truce
