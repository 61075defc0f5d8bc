// The two other places where a file's bytes live, as the cache sees them.

#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <span>

#include "base/result.h"
#include "cache/byte_range.h"

namespace truce {

// One file in its store. Called with no lock held; reads may overlap each other and one write.
class BackingFile {
 public:
  virtual ~BackingFile() = default;

  // Returns the bytes read, fewer than asked only at the end of the file.
  virtual Result<int64_t> Load(int64_t offset, std::span<const iovec> buffers) = 0;
  // On failure, any part may have been written.
  virtual Errno Save(int64_t offset, std::span<const iovec> buffers) = 0;
  virtual Result<int64_t> StoredSize() = 0;
};

// The kernel's page cache for one mount.
class KernelCache {
 public:
  virtual ~KernelCache() = default;

  // Drops the pages of a range, after writing to us those that a mapping has changed. It waits for
  // reads and writes of these pages, so it is called with no lock held. The file may be gone.
  virtual void Drop(uint64_t file, ByteRange range) = 0;
  // Puts the whole content of a file there, over whatever the kernel has of it. It waits likewise.
  virtual void Fill(uint64_t file, std::span<const iovec> content) = 0;
};

}  // namespace truce
