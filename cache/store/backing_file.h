// A file in its store, as the cache sees it.

#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <span>

#include "base/result.h"

namespace truce {

// Consecutive bytes of a file.
struct DataRun {
  int64_t offset = 0;
  std::span<const iovec> buffers;
};

// It is called with no lock held. Loads may overlap each other and one save.
class BackingFile {
 public:
  virtual ~BackingFile() = default;

  // Returns the bytes read, fewer than asked only at the end of the file.
  virtual Result<int64_t> Load(int64_t offset, std::span<const iovec> buffers) = 0;
  // `runs` are disjoint, in ascending order, and at least one. On failure, any part may have
  // been written.
  virtual Errno Save(std::span<const DataRun> runs) = 0;
  virtual Result<int64_t> StoredSize() = 0;
};

}  // namespace truce
