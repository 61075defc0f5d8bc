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
  // How many frames to free or send to the laundry. Runs are whole, so a little more is fine.
  Frames wanted;
  // How many of them may go to the laundry. At zero, only frames that are free at once will do.
  Frames may_launder;
  // The other pool's oldest access time, as it compares with this pool's times after the penalty.
  // Frames used later than this have a better claim than the other pool's. kNever if the other pool
  // has nothing to give.
  Instant rival = kNever;
};

struct ReclaimResult {
  Frames freed;      // Released to the broker already.
  Frames laundered;  // On their way out; the pool has told the broker, and will when they are done.
  Frames promised;   // The same, but asked of someone who may refuse. The pool settles what comes.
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

  // Memory is short, whichever pool gave way: clear some references, so that there is something to
  // judge by at the next Reclaim. Called after each round of pageout.
  virtual void RefillInactive() = 0;
};

}  // namespace truce
