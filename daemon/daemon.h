#pragma once

#include <list>
#include <memory>
#include <span>
#include <string>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "daemon/control/server.h"
#include "daemon/plan.h"
#include "daemon/pools.h"
#include "daemon/served_mount.h"

namespace truce {

// The pools, the mounts that share them, and the answers to control requests.
class Daemon {
 public:
  // Returns once every mount is ready. Blocks the signals that Run handles, so call it before the
  // process has a second thread.
  static absl::StatusOr<std::unique_ptr<Daemon>> Start(const DaemonPlan& plan);

  // Serves until no mount is left, or until SIGTERM or SIGINT. Fails if data was lost.
  absl::Status Run();

 private:
  struct Service {
    std::unique_ptr<ServedMount> mount;
    std::unique_ptr<ControlServer> control;
  };

  Daemon(const DaemonPlan& plan, Fd signals, Fd mount_ended);

  absl::Status AddMount(const MountPlan& plan);
  // Sleeps until a signal comes or a mount ends. True if the daemon is to stop.
  bool AwaitEvent() const;

  absl::StatusOr<ControlReply> Answer(ServedMount& mount, const ControlRequest& request);
  absl::StatusOr<ControlReply> BeginRun(const ucred& peer);
  absl::Status Set(std::span<const std::string> assignments);

  const DaemonPlan plan_;
  const Fd signals_;
  const Fd mount_ended_;
  Mutex set_mutex_;  // Keeps one change of the settings from undoing another.
  Pools pools_;
  std::atomic<int> mount_count_ = 0;
  std::list<Service> services_;  // Only the thread in Start and Run touches the list.
};

}  // namespace truce
