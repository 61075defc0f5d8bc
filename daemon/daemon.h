#pragma once

#include <memory>
#include <span>
#include <string>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "daemon/history/recorder.h"
#include "daemon/metrics.h"
#include "daemon/mount_set.h"
#include "daemon/plan.h"
#include "daemon/pools.h"
#include "daemon/trace_recorder.h"

namespace truce {

// The pools, the mounts that share them, and the answers to signals and control requests.
class Daemon {
 public:
  // Returns once every mount is ready. Blocks the signals that Run handles, so call it before the
  // process has a second thread. `plan` must have been loaded from `source`.
  static absl::StatusOr<std::unique_ptr<Daemon>> Start(const ConfigSource& source,
                                                       const DaemonPlan& plan);

  // Serves until no mount is left, or until SIGTERM or SIGINT. Fails if data was lost.
  absl::Status Run();

 private:
  Daemon(ConfigSource source, const DaemonPlan& plan, Fd signals, Fd mounts_changed);

  // Sleeps until a signal comes, which it returns, or until the mounts change.
  std::optional<int> AwaitEvent() const;

  // Reads the config file again. On failure nothing has changed.
  absl::Status Reload();
  // Ends the mounts that `next` no longer has, and starts those that are not running. Returns how
  // many of those steps failed.
  int FollowMounts(const DaemonPlan& before, const DaemonPlan& next);
  absl::Status ServeMetrics(const std::optional<std::string>& address);
  void Configure(const BudgetSettings& budget) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  absl::StatusOr<ControlReply> Answer(ServedMount& mount, const ControlRequest& request);
  absl::Status Set(std::span<const std::string> assignments) ABSL_LOCKS_EXCLUDED(mutex_);
  absl::Status Join(std::span<const std::string> assignments, const ucred& peer);
  DaemonStatus Status();

  DaemonPlan plan() const ABSL_LOCKS_EXCLUDED(mutex_);

  const ConfigSource source_;
  const Fd signals_;
  const Fd mounts_changed_;
  // Also serializes changes to the settings, so that concurrent ones do not overwrite each other.
  mutable Mutex mutex_;
  DaemonPlan plan_ ABSL_GUARDED_BY(mutex_);
  Pools pools_;
  TraceRecorder tracer_{pools_};
  HistoryRecorder history_{[this] { return pools_.Status(); }};
  MountSet mounts_;
  std::unique_ptr<MetricsServer> metrics_;  // Only the thread in Start and Run touches it.
};

}  // namespace truce
