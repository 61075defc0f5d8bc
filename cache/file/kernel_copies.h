// Tracks the kernel's copies of one file's pages. Keeps them coherent with ours, and correctly
// charged in the ledger.

#pragma once

#include <absl/functional/function_ref.h>

#include <cstdint>
#include <future>
#include <memory>

#include "base/mutex.h"
#include "base/result.h"
#include "cache/blocks/block_map.h"
#include "cache/file/cache_services.h"
#include "cache/file/cursor.h"

namespace truce {

// Thread-safe.
class KernelCopies {
 public:
  KernelCopies(CacheServices& services, BlockMap& blocks)
      : services_(services), residency_(services.residency), blocks_(blocks) {}

  // Waits until the ledger has room for a request that covers `range`. It gives up after a while,
  // or if pageout may be waiting for this very request's page locks.
  void AwaitFrames(Allocation allocation, ByteRange range) ABSL_LOCKS_EXCLUDED(cache_lock);
  // Charges for pages that the kernel has got other than by a successful read or cached write.
  void NoteMapped(ByteRange range, AccessPattern pattern) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // Runs `write`, and then unmaps any pages that it may have left stale in the kernel's cache.
  Errno WriteCoherently(ByteRange range, Route route, absl::FunctionRef<Errno()> write)
      ABSL_LOCKS_EXCLUDED(cache_lock);
  void NoteMappingWrite() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) { ++mapping_writes_; }
  // Records a read of `size` bytes that a writable mapping may go on to dirty. If memory is short,
  // this now and then asks the kernel to write back dirty mapped pages in bulk. Evicting them
  // instead would take one request for each page.
  void NoteFault(Bytes size) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Call these around a read whose pages go to the kernel's cache.
  void BeginRead(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void EndRead() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) { --reads_; }
  bool AnyMapped(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // As CachedFile's DropKernelPages, InvalidateKernel and AwaitInvalidation.
  void Drop(ByteRange range) ABSL_LOCKS_EXCLUDED(cache_lock);
  void Invalidate() ABSL_LOCKS_EXCLUDED(cache_lock, mutex_);
  void AwaitInvalidation() const ABSL_LOCKS_EXCLUDED(mutex_);
  bool outdated() const ABSL_LOCKS_EXCLUDED(mutex_);

  // Drops `part` of the pages of `write`, a request that has not been answered yet.
  void DropDuringWrite(ByteRange write, ByteRange part) ABSL_LOCKS_EXCLUDED(cache_lock);

  // A program has finished with `range`, and may have told the kernel to drop it. Now and then this
  // checks, in the background, and forgets the blocks that are gone.
  void ProbeIfDue(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Releases the lock while it waits.
  void AwaitProbes() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

 private:
  Errno WriteViaPageCache(ByteRange range, absl::FunctionRef<Errno()> write)
      ABSL_LOCKS_EXCLUDED(cache_lock);
  void DropAfterDirectWrite(ByteRange range) ABSL_LOCKS_EXCLUDED(cache_lock);
  void Probe(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The first block in `range` that is worth a probe, or null.
  Block* NextToProbe(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  std::shared_future<void> invalidation() const ABSL_LOCKS_EXCLUDED(mutex_);

  CacheServices& services_;
  Residency& residency_;
  BlockMap& blocks_;
  uint32_t mapping_writes_ ABSL_GUARDED_BY(cache_lock) = 0;
  Bytes faulted_ ABSL_GUARDED_BY(cache_lock);  // Since NoteFault last asked for a write-back.
  std::weak_ptr<void> queued_write_back_ ABSL_GUARDED_BY(cache_lock);
  int reads_ ABSL_GUARDED_BY(cache_lock) = 0;
  int probes_ ABSL_GUARDED_BY(cache_lock) = 0;
  CondVar probe_done_;

  // A leaf, so that an open need not wait for the cache lock.
  mutable Mutex mutex_;
  std::shared_future<void> invalidation_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
