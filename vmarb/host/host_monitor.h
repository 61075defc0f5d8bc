// Keeps the ledger informed of the room that the host's programs leave. It reads only files that
// any user may read, and needs neither swap nor a recent kernel.

#pragma once

#include <functional>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/mutex.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/host/host_share.h"

namespace truce {

struct HostStatus {
  HostShare share;                     // Of the scope that leaves the least room.
  std::optional<MemoryCgroup> cgroup;  // That scope, unless it is the machine.
};

// Thread-safe. It measures on a thread of its own.
class HostMonitor {
 public:
  // `buffers` returns how much of the file pool is in this process's memory, as opposed to the
  // kernel's page cache. The first measurement is made before this returns.
  HostMonitor(FrameBroker& broker, std::function<Bytes()> buffers);
  ~HostMonitor();

  HostStatus status() const;

 private:
  struct WatchedScope {
    MemoryScope scope;
    Fd statistics;
    PeerRegistry peers;
    HostShare share;
    Instant next_measurement;
  };

  void Loop();
  // Returns how long the next measurement can wait.
  Duration Measure(Instant now) ABSL_LOCKS_EXCLUDED(mutex_);
  HostShare MeasureScope(WatchedScope& watched, const Ledger& ledger);
  // Updates `scopes_` after cgroup limits have been set, changed or removed.
  void FindScopes();
  Frames OwnAnonymous() const;

  FrameBroker& broker_;
  const std::function<Bytes()> buffers_;
  const Fd own_statm_;

  // Only the measuring thread uses these.
  std::vector<WatchedScope> scopes_;
  Instant scopes_found_;
  Instant measured_;
  Frames free_at_last_change_;
  Frames asks_at_last_change_;
  Instant last_change_;

  mutable Mutex mutex_;
  CondVar stop_;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  HostStatus status_ ABSL_GUARDED_BY(mutex_);

  std::jthread thread_;
};

}  // namespace truce
