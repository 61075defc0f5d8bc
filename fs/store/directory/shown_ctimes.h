// The change times that files showed before their last write-back, kept after their nodes have
// gone, and from one mount to the next.
//
// Write-back sets a file's real ctime, and nothing can set it back. If the real one showed as soon
// as the node is forgotten, git and backup programs would take an untouched file for changed.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <cstdint>
#include <filesystem>

#include "base/mutex.h"
#include "fs/store/store.h"

namespace truce {

// Thread-safe, with a leaf lock. When it is full, the files that were seen longest ago drop out.
class ShownCtimes {
 public:
  void SetLimit(Bytes memory) ABSL_LOCKS_EXCLUDED(mutex_);

  // The file is to show `shown` for as long as its real ctime stays `real`.
  void Record(ino_t inode, timespec real, timespec shown) ABSL_LOCKS_EXCLUDED(mutex_);
  // Call it after any later change, which can get the same real ctime if the clock has not ticked.
  void Erase(ino_t inode) ABSL_LOCKS_EXCLUDED(mutex_);
  void Apply(Attributes& attributes) ABSL_LOCKS_EXCLUDED(mutex_);

  // A record applies only while its file has the same real ctime, so a saved table that is out of
  // date does no harm. Both calls do what they can, and report no failure.
  void Load(const std::filesystem::path& file) ABSL_LOCKS_EXCLUDED(mutex_);
  // Also removes the tables beside `file` that no mount has saved for a long time.
  void Save(const std::filesystem::path& file) ABSL_LOCKS_EXCLUDED(mutex_);

  Bytes memory() const { return Bytes(memory_); }

 private:
  struct Times {
    int64_t real = 0;  // Both are in nanoseconds.
    int64_t shown = 0;
  };
  // A saved table is an array of these, the oldest first, in this machine's byte order.
  struct SavedTimes {
    uint64_t inode = 0;
    Times times;
  };
  using Table = absl::flat_hash_map<ino_t, Times>;

  void Insert(ino_t inode, Times times) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Mutex mutex_;
  size_t table_limit_ ABSL_GUARDED_BY(mutex_) = 0;
  // A full `newer_` replaces `older_`.
  Table newer_ ABSL_GUARDED_BY(mutex_);
  Table older_ ABSL_GUARDED_BY(mutex_);
  std::atomic<int64_t> memory_ = 0;
};

}  // namespace truce
