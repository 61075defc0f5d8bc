// Decides whether the store has room for a write that will be cached now and written back later.

#pragma once

#include <atomic>
#include <functional>

#include "base/mutex.h"
#include "cache/cached_store.h"
#include "fs/store/room.h"
#include "fs/store/store.h"

namespace truce {

// Free space is tracked for each file, since files can be on different filesystems or under
// different quotas. Each file asks the store now and then. In between, every write to the mount is
// deducted from the answer, since it may use the same space. Thread-safe.
class SpaceCredit {
 public:
  // What the store last said about one file.
  class Account {
    friend class SpaceCredit;

    Mutex mutex_;
    Bytes limit_ ABSL_GUARDED_BY(mutex_);  // The value of `taken_` up to which this file has room.
    Instant expiry_ ABSL_GUARDED_BY(mutex_);
  };

  // `write_back` writes back all files of the store.
  SpaceCredit(Store& store, const CachedStore& cache, std::function<void()> write_back)
      : store_(store), cache_(cache), write_back_(std::move(write_back)) {}

  // False if the file is nearly out of room. The write must then go straight to the store, so that
  // its writer gets the error. Writes that were accepted earlier have been written back by then.
  // Call it with no lock held.
  bool Take(NodeId file, Account& account, ByteRange range);
  // While suspended, Take is false for every write.
  void set_suspended(bool suspended) { suspended_ = suspended; }

 private:
  // Asks the store, and returns the account's new limit.
  Bytes Renew(NodeId file, Account& account, Bytes taken_before);

  Store& store_;
  const CachedStore& cache_;
  const std::function<void()> write_back_;
  const int64_t largest_file_ = FileSizeLimit();
  std::atomic<bool> suspended_ = false;
  std::atomic<int64_t> taken_ = 0;  // The bytes of all writes so far.
};

}  // namespace truce
