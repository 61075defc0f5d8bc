#pragma once

#include <functional>
#include <list>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "base/status.h"
#include "daemon/control/server.h"
#include "daemon/served_mount.h"

namespace truce {

// The mounts of one daemon, each with its control socket. Thread-safe.
class MountSet {
 public:
  using Handler = std::function<absl::StatusOr<ControlReply>(ServedMount&, const ControlRequest&)>;
  enum class Which { kEnded, kAll };

  // `on_change` is called, from any thread, when there may be a mount to Remove. It must not wait.
  MountSet(Pools& pools, ControlAccess access, Handler handler, std::function<void()> on_change);
  ~MountSet();

  // Returns once the mount is ready. On failure nothing has changed.
  absl::Status Add(const MountPlan& plan) ABSL_LOCKS_EXCLUDED(adding_, mutex_);
  // Closes mounts, and waits for their control requests to finish, so a Handler must not call it.
  // Fails if data was lost.
  absl::Status Remove(Which which) ABSL_LOCKS_EXCLUDED(mutex_);

  // Those that have not ended, the oldest first.
  std::vector<std::shared_ptr<ServedMount>> Live() const ABSL_LOCKS_EXCLUDED(mutex_);
  bool empty() const ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  struct Service {
    std::shared_ptr<ServedMount> mount;
    std::unique_ptr<ControlServer> control;
  };

  Pools& pools_;
  const ControlAccess access_;
  const Handler handler_;
  const std::function<void()> on_change_;
  Mutex adding_ ABSL_ACQUIRED_BEFORE(mutex_);  // Mounts start one at a time.
  mutable Mutex mutex_;
  std::list<Service> services_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
