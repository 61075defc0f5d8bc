// Memory for large transfers, cut from huge pages.
//
// Direct I/O is slower for each piece of a buffer that is not contiguous in RAM, much slower on a
// virtual disk. So large buffers are made of *strips* of 16 contiguous pages, and the strips of one
// buffer are mostly adjacent too.

#pragma once

#include <absl/container/btree_set.h>
#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <cstddef>
#include <vector>

#include "base/mutex.h"
#include "base/units.h"

namespace truce {

inline constexpr int64_t kStripPages = 16;
inline constexpr int64_t kStripSize = kStripPages * kFrameSize;

// Thread-safe, with a leaf lock. Outlives its strips.
class StripPool {
 public:
  StripPool() = default;
  ~StripPool() { TrimTo(Frames(0)); }
  StripPool(const StripPool&) = delete;
  StripPool& operator=(const StripPool&) = delete;

  // Fewer than `count` if there are no more to be had.
  std::vector<std::byte*> Take(int64_t count) ABSL_LOCKS_EXCLUDED(mutex_);
  void Free(std::byte* strip) ABSL_LOCKS_EXCLUDED(mutex_);
  // Gives free strips back to the kernel, until no more than `keep` is left.
  void TrimTo(Frames keep) ABSL_LOCKS_EXCLUDED(mutex_);

  Frames in_use() const { return Frames(in_use_ * kStripPages); }
  Frames spare() const { return Frames(spare_count_ * kStripPages); }

 private:
  bool AddSlab() ABSL_LOCKS_EXCLUDED(mutex_);
  // Gives the kernel adjacent strips of one slab, which have been taken out of `spare_`.
  void Release(std::byte* first, int64_t count) ABSL_LOCKS_EXCLUDED(mutex_);

  std::atomic<int64_t> in_use_ = 0;
  std::atomic<int64_t> spare_count_ = 0;

  Mutex mutex_;
  // Taken from the low end and trimmed from the high one, which empties slabs whole.
  absl::btree_set<std::byte*> spare_ ABSL_GUARDED_BY(mutex_);
  // How many strips each slab has left. A strip that went back to the kernel is never reused.
  absl::flat_hash_map<std::byte*, int64_t> slabs_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
