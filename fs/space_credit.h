// Decides whether the store has room for a write that it will see only later.

#pragma once

#include <functional>

#include "base/mutex.h"
#include "cache/file_cache.h"
#include "fs/store/store.h"

namespace truce {

// Thread-safe. It asks the store now and then, and in between spends a part of what was free.
class SpaceCredit {
 public:
  // `write_back` writes back all files of the store.
  SpaceCredit(Store& store, const FileCache& cache, std::function<void()> write_back)
      : store_(store), cache_(cache), write_back_(std::move(write_back)) {}

  // False if the store is nearly full. The write must then go straight there, for its writer to
  // hear of ENOSPC; writes that were accepted earlier have gone first. Hold no lock.
  bool Take(Bytes size) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  bool Renew(Bytes size) ABSL_LOCKS_EXCLUDED(mutex_);

  Store& store_;
  const FileCache& cache_;
  const std::function<void()> write_back_;

  Mutex mutex_;
  Bytes credit_ ABSL_GUARDED_BY(mutex_);
  Instant expiry_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
