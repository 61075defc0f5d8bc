#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "base/mutex.h"
#include "base/status.h"
#include "daemon/in_place/covered_directory.h"
#include "daemon/locked_store.h"
#include "daemon/plan.h"
#include "daemon/pools.h"
#include "fs/mount.h"

namespace truce {

// Removes the dead Truce mounts at the plan's mountpoint. Fails if the mountpoint is not free then.
absl::Status ClearMountpoint(const MountPlan& plan);

// One mount and its store, from opening to closing. Thread-safe.
class ServedMount {
 public:
  // Replaces a dead mount at the same place. `on_end` is called, from any thread, when ended()
  // becomes true; it must not wait.
  static absl::StatusOr<std::unique_ptr<ServedMount>> Start(const MountPlan& plan, Pools& pools,
                                                            std::function<void()> on_end);
  ~ServedMount() { Close().IgnoreError(); }

  const MountPlan& plan() const { return plan_; }
  dev_t device() const { return device_; }
  // True once it has been unmounted, by us or by anyone else. Close must still be called.
  bool ended() const { return ended_; }

  absl::Status Sync();
  // Writes everything back and closes the mount. If it is busy, or data cannot be written, this
  // fails and the mount goes on as before.
  absl::Status Unmount();
  // Closes the mount even if it is busy, and releases the store. Later calls repeat the result.
  absl::Status Close();

 private:
  ServedMount(MountPlan plan, Pools& pools, std::function<void()> on_end)
      : plan_(std::move(plan)), pools_(pools), on_end_(std::move(on_end)) {}

  absl::Status Open();
  absl::Status OpenElsewhere() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status OpenInPlace() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status StartServing(std::vector<std::string> flags) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status Detach() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status SyncBeforeUnmount() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status CloseLocked() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void End();

  const MountPlan plan_;
  Pools& pools_;
  const std::function<void()> on_end_;
  dev_t device_ = 0;
  std::atomic<bool> ended_ = false;

  Mutex mutex_;
  absl::Status outcome_ ABSL_GUARDED_BY(mutex_);
  // All are null after Close, and the first also for a mount that is not in place.
  std::unique_ptr<CoveredDirectory> covered_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<LockedStore> store_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<Mount> mount_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
