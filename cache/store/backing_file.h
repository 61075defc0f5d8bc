// A file in its store, as the cache sees it.

#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <span>

#include "base/result.h"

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

}  // namespace truce
