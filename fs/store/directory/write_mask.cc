#include "fs/store/directory/write_mask.h"

#include <utility>

namespace truce {
namespace {

auto Ordered(timespec time) { return std::pair(time.tv_sec, time.tv_nsec); }

}  // namespace

void WriteMask::Begin(const WriteTimes& shown) {
  const MutexLock lock(mutex_);
  shown_ = shown;
  real_ctime_.reset();
}

void WriteMask::End(timespec real_ctime) {
  const MutexLock lock(mutex_);
  real_ctime_ = real_ctime;
}

void WriteMask::Clear() {
  const MutexLock lock(mutex_);
  shown_.reset();
}

void WriteMask::Apply(Attributes& attributes) const {
  const MutexLock lock(mutex_);
  if (!shown_) return;
  if (real_ctime_ && Ordered(attributes.st_ctim) > Ordered(*real_ctime_)) return;
  // Replace mtime only if the attributes were read during the write, even if that is over by now.
  // If they were read after it, their mtime is the one that we restored, or another writer's.
  if (!real_ctime_ || Ordered(attributes.st_mtim) == Ordered(attributes.st_ctim) ||
      Ordered(attributes.st_ctim) < Ordered(*real_ctime_)) {
    attributes.st_mtim = shown_->mtime;
  }
  attributes.st_ctim = shown_->ctime;
}

}  // namespace truce
