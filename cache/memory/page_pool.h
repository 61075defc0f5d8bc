// The memory that holds the cache's own copies of file data.

#pragma once

#include <atomic>
#include <cstddef>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "base/units.h"
#include "cache/memory/strip_pool.h"

namespace truce {

// One frame of data, aligned for direct I/O. Whoever allocates it fills it, and from then on it
// never changes: a holder may read it with no lock, and a write replaces it.
using Page = std::shared_ptr<std::byte>;

// Thread-safe, with a leaf lock. Outlives its pages.
class PagePool {
 public:
  PagePool() = default;
  ~PagePool();
  PagePool(const PagePool&) = delete;
  PagePool& operator=(const PagePool&) = delete;

  // The page's content is unspecified.
  Page Allocate() ABSL_LOCKS_EXCLUDED(mutex_);
  // Many pages that go to or from the store together. Most are parts of strips (see StripPool). A
  // strip stays allocated until the last of its pages is freed.
  std::vector<Page> AllocateRun(int64_t count) ABSL_LOCKS_EXCLUDED(mutex_);
  static bool IsInStrip(const Page& page);
  // The same bytes, in a page that is not part of a strip.
  Page Isolate(Page page) ABSL_LOCKS_EXCLUDED(mutex_);
  // A shared page of zeros, which takes no memory from the pool.
  static Page Zeros();

  // Faulting in new memory is slow, so this many freed pages stay resident for reuse, and as many
  // again in strips.
  void set_spare_limit(Frames limit) { spare_limit_ = limit.count(); }
  // Gives spare pages over the limit back to the kernel. Cheap if there are none.
  void Trim() ABSL_LOCKS_EXCLUDED(mutex_);
  // Gives them all back, if nothing was allocated since the last call.
  void TrimIfIdle() ABSL_LOCKS_EXCLUDED(mutex_);

  Frames in_use() const ABSL_LOCKS_EXCLUDED(mutex_);
  Frames spare() const { return Frames(spare_count_) + strips_.spare(); }

 private:
  // Whether the spare limit allows whole slabs to be resident, which strips need.
  bool roomy() const;
  std::byte* Take() ABSL_LOCKS_EXCLUDED(mutex_);
  void Grow() ABSL_LOCKS_EXCLUDED(mutex_);
  void Free(std::byte* page) ABSL_LOCKS_EXCLUDED(mutex_);
  void TrimTo(size_t keep) ABSL_LOCKS_EXCLUDED(mutex_);

  StripPool strips_;
  std::atomic<int64_t> spare_limit_ = 0;
  std::atomic<int64_t> spare_count_ = 0;
  std::atomic<bool> idle_ = true;

  mutable Mutex mutex_;
  std::vector<std::byte*> regions_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::byte*> spare_ ABSL_GUARDED_BY(mutex_);   // Free and resident.
  std::vector<std::byte*> vacant_ ABSL_GUARDED_BY(mutex_);  // Free, and only address space.
  int64_t slabs_ ABSL_GUARDED_BY(mutex_) = 0;  // How many slabs of the regions are in use.
  int64_t in_use_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace truce
