// The kernel's page cache, as the file cache sees it.

#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <memory>
#include <span>

#include "cache/common/byte_range.h"

namespace truce {

// The kernel's page cache for one mount. Thread-safe.
class KernelCache {
 public:
  virtual ~KernelCache() = default;

  // Drops the pages of a range, after writing to us those that a mapping has changed. It waits for
  // reads and writes of these pages, so it is called with no lock held. The file may be gone.
  virtual void Drop(uint64_t file, ByteRange range) = 0;
  // Puts the whole content of a file in the kernel's cache, replacing what is there. It waits for
  // reads and writes, as Drop does.
  virtual void Fill(uint64_t file, std::span<const iovec> content) = 0;
  // True if the kernel is found not to have the page at `offset`. It waits for a round trip.
  virtual bool Lacks(uint64_t file, int64_t offset) = 0;
  // Has the kernel write to us what mappings of any file have changed, and keep the pages.
  virtual void WriteBackMappings() = 0;
};

// How the cache knows a file.
struct FileIdentity {
  std::shared_ptr<KernelCache> kernel;
  uint64_t kernel_id = 0;
  // Stays the same when this file is cached again, so that its ghosts are found. Rarely collides.
  uint64_t history_key = 0;
};

}  // namespace truce
