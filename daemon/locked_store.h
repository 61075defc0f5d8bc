#pragma once

#include <filesystem>
#include <memory>

#include "base/fd.h"
#include "base/status.h"
#include "daemon/plan.h"
#include "fs/store/store.h"

namespace truce {

// An open store, and a lock on its directory that keeps other daemons away, because two write-back
// caches over one store would overwrite each other. Shared and read-only mounts share the lock.
class LockedStore {
 public:
  // Fails if a live mount is using the store, and the two cannot share it. Does not wait.
  static absl::Status CheckNotInUse(const MountPlan& plan);
  // Opens the plan's store, which is found at `directory`. Waits for a daemon that has been
  // unmounted but is still writing back.
  static absl::StatusOr<std::unique_ptr<LockedStore>> Open(const MountPlan& plan,
                                                           const std::filesystem::path& directory);
  // Deletes the volume if Open created it and Keep was not called, so a failed mount leaves none.
  ~LockedStore();

  Store& store() const { return *store_; }
  void Keep() { leftovers_ = Leftovers::kNone; }

 private:
  enum class Leftovers { kNone, kContents, kDirectory };

  explicit LockedStore(std::filesystem::path directory) : directory_(std::move(directory)) {}
  absl::Status Lock(const MountPlan& plan);

  const std::filesystem::path directory_;
  Leftovers leftovers_ = Leftovers::kNone;
  Fd lock_;
  std::unique_ptr<Store> store_;
};

}  // namespace truce
