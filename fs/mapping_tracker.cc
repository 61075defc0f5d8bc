#include "fs/mapping_tracker.h"

namespace truce {
namespace {

// After this many reviews, the last write of a process that closed the file has been noticed.
constexpr int kReviewsUntilNoticed = 3;

}  // namespace

void MappingTracker::AddOpen() {
  if (CountBesideOthers(1)) return;
  const MutexLock lock(mutex_);
  if (opens_ == 0 && context_.others_can_write && !context_.gate.Guard(stored_.node())) {
    StartKeepingOriginals();
  }
  ++opens_;
}

void MappingTracker::RemoveOpen() {
  if (CountBesideOthers(-1)) return;
  const MutexLock lock(mutex_);
  if (--opens_ > 0 || !context_.others_can_write) return;
  context_.gate.Release(stored_.node());
  originals_.Stop();
}

bool MappingTracker::CountBesideOthers(int change) {
  for (int opens = opens_; opens > 0 && opens + change > 0;) {
    if (opens_.compare_exchange_weak(opens, opens + change)) return true;
  }
  return false;
}

void MappingTracker::NoteOutsideOpen() {
  const MutexLock lock(mutex_);
  reviews_alone_ = 0;
  if (opens_ > 0 && !originals_.active()) StartKeepingOriginals();
}

void MappingTracker::Review() {
  if (!originals_.active()) return;
  const MutexLock lock(mutex_);
  reviews_alone_ = opens_ > 0 && context_.gate.Guard(stored_.node()) ? reviews_alone_ + 1 : 0;
  const bool is_current = !stored_.IsOutdated() && !cached_.state().kernel_is_outdated;
  if (reviews_alone_ > kReviewsUntilNoticed && is_current) originals_.Stop();
}

void MappingTracker::FreeOriginals() {
  if (!originals_.active()) return;
  const MutexLock lock(mutex_);
  originals_.BeginDrop();
  cached_.DropKernelPages(kWholeFile);
  originals_.EndDrop();
}

// The pages that the kernel already has have no originals. So fetch their changes and save them as
// whole pages, before another process can write.
void MappingTracker::StartKeepingOriginals() {
  originals_.Start();
  reviews_alone_ = 0;
  cached_.DropKernelPages(kWholeFile);
  cached_.WhileClean([this] { stored_.ForgetSavedWrites(); }).Ignore();  // fsync reports it.
}

}  // namespace truce
