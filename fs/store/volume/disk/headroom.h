// Keeps room on the disk for the index, so that a full volume can still commit and delete.
//
// Files stop growing while a margin is still free. Should others fill the disk, a reserve file is
// given up, and nothing grows until it is back.

#pragma once

#include <sys/statvfs.h>

#include <atomic>
#include <filesystem>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/result.h"

namespace truce::volume {

// Thread-safe.
class Headroom {
 public:
  Headroom(const std::filesystem::path& reserve, bool read_only);

  // ENOSPC unless files may take `more`.
  Errno Admit(Bytes more);
  // The index is about to write that much.
  void MakeRoom(Bytes needed);
  // A larger index needs a larger margin, to compact.
  void SetIndexSize(Bytes size) { index_size_ = size; }

  // The disk's figures, less what files may not have.
  Result<struct statvfs> Space() const;

 private:
  Bytes KeptBack() const;

  Fd directory_;
  Fd reserve_;
  std::atomic<Bytes> index_size_;
  Mutex mutex_;  // Held while the reserve changes.
  std::atomic<bool> reserved_ = false;
};

}  // namespace truce::volume
