// The flushers of all stores that share a cache.

#pragma once

#include <vector>

#include "base/mutex.h"
#include "cache/store/flusher.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// Thread-safe. Its lock comes just before those of the flushers and the broker.
class FlusherGroup {
 public:
  explicit FlusherGroup(FrameBroker& broker) : broker_(broker) {}

  void Add(Flusher& flusher) ABSL_LOCKS_EXCLUDED(mutex_);
  void Remove(Flusher& flusher) ABSL_LOCKS_EXCLUDED(mutex_);

  // Gives each flusher its limits, from the cache's present room and the stores' speeds.
  void Rebalance() ABSL_LOCKS_EXCLUDED(mutex_);
  // As in Flusher, for all of them.
  void Hurry() ABSL_LOCKS_EXCLUDED(mutex_);
  Frames dirty() const ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  FrameBroker& broker_;
  mutable Mutex mutex_;
  std::vector<Flusher*> flushers_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
