// Decides whether the store has room for a write that it will see only later.

#pragma once

#include <atomic>
#include <functional>

#include "base/mutex.h"
#include "cache/cached_store.h"
#include "fs/store/room.h"
#include "fs/store/store.h"

namespace truce {

// Each file has its own room, as it may be on another filesystem or under another quota than the
// next. So each file asks the store now and then. In between, every write to the mount counts
// against the answer, since it may take the same space. Thread-safe.
class SpaceCredit {
 public:
  // What the store last said about one file.
  class Account {
    friend class SpaceCredit;

    Mutex mutex_;
    Bytes limit_ ABSL_GUARDED_BY(mutex_);  // How far the mount's count of bytes may go.
    Instant expiry_ ABSL_GUARDED_BY(mutex_);
  };

  // `write_back` writes back all files of the store.
  SpaceCredit(Store& store, const CachedStore& cache, std::function<void()> write_back)
      : store_(store), cache_(cache), write_back_(std::move(write_back)) {}

  // False if the file is nearly out of room. The write must then go straight to the store, so that
  // its writer gets the error; writes that were accepted earlier have gone first. Hold no lock.
  bool Take(NodeId file, Account& account, ByteRange range);

 private:
  // Asks the store, and returns the account's new limit.
  Bytes Renew(NodeId file, Account& account, Bytes taken_before);

  Store& store_;
  const CachedStore& cache_;
  const std::function<void()> write_back_;
  const int64_t largest_file_ = FileSizeLimit();
  std::atomic<int64_t> taken_ = 0;  // The bytes of all writes so far.
};

}  // namespace truce
