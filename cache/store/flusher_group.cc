#include "cache/store/flusher_group.h"

#include "cache/common/cache_room.h"

namespace truce {

void FlusherGroup::Add(Flusher& flusher) {
  {
    const MutexLock lock(mutex_);
    flushers_.push_back(&flusher);
  }
  Rebalance();
}

void FlusherGroup::Remove(Flusher& flusher) {
  const MutexLock lock(mutex_);
  std::erase(flushers_, &flusher);
}

void FlusherGroup::Rebalance() {
  const MutexLock lock(mutex_);
  std::vector<StoreLoad> loads;
  loads.reserve(flushers_.size());
  for (Flusher* flusher : flushers_) loads.push_back(flusher->load());
  const std::vector<DirtyLimits> limits = ShareDirtyLimit(CacheRoom(broker_.Snapshot()), loads);
  for (size_t i = 0; i < flushers_.size(); ++i) flushers_[i]->SetLimits(limits[i]);
}

void FlusherGroup::Hurry() {
  const MutexLock lock(mutex_);
  for (Flusher* flusher : flushers_) flusher->Hurry();
}

Frames FlusherGroup::dirty() const {
  const MutexLock lock(mutex_);
  Frames total;
  for (const Flusher* flusher : flushers_) total += flusher->dirty();
  return total;
}

}  // namespace truce
