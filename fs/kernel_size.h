// What follows when the kernel's size for a file is out of date, because another process has
// extended the file in the store. The kernel appends at the size that it knows, and does not ask
// for the attributes first.

#pragma once

#include <algorithm>
#include <cerrno>
#include <cstdint>

#include "base/mutex.h"
#include "base/result.h"
#include "cache/common/byte_range.h"
#include "cache/file/cursor.h"

namespace truce {

// Thread-safe, with a leaf lock.
class KernelSize {
 public:
  // The file has this size, and the kernel may have another.
  void NoteWrong(int64_t size) ABSL_LOCKS_EXCLUDED(mutex_) {
    const MutexLock lock(mutex_);
    was_wrong_ = true;
    data_end_ = size;
  }
  void NoteTruncated(int64_t size) ABSL_LOCKS_EXCLUDED(mutex_) {
    const MutexLock lock(mutex_);
    data_end_ = std::min(data_end_, size);
  }
  // We never learn whether the kernel has asked since, so this stays true.
  bool was_wrong() const ABSL_LOCKS_EXCLUDED(mutex_) {
    const MutexLock lock(mutex_);
    return was_wrong_;
  }
  // Up to here the file has data that the kernel may not know of.
  int64_t data_end() const ABSL_LOCKS_EXCLUDED(mutex_) {
    const MutexLock lock(mutex_);
    return data_end_;
  }

  // Where an append belongs that the kernel has sent for `range`, in a file of this size.
  Result<int64_t> OffsetOfAppend(ByteRange range, Route route, int64_t size) const {
    constexpr Bytes kLargestSingleRequest = KiB(64);
    if (!was_wrong()) return range.begin;
    if (route == Route::kPageCache) return size;
    if (range.begin >= data_end()) return range.begin;
    // A large direct write comes in several requests, in any order, so it cannot be moved.
    if (Bytes(range.length()) > kLargestSingleRequest) return Errno(ESTALE);
    return size;
  }

 private:
  mutable Mutex mutex_;
  bool was_wrong_ ABSL_GUARDED_BY(mutex_) = false;
  int64_t data_end_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace truce
