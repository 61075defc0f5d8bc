// Sends `truce trace` the events of both pools, as the lines that docs/simulator.md describes.

#pragma once

#include <atomic>
#include <thread>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "daemon/control/server.h"
#include "daemon/pools.h"

namespace truce {

// Thread-safe. Records for one client at a time, on a thread of its own, until the client shuts
// down its side of the connection or stops reading.
class TraceRecorder {
 public:
  // `pools` outlives it.
  explicit TraceRecorder(Pools& pools) : pools_(pools) {}

  // The reply to a request for a trace.
  absl::StatusOr<ControlReply> Offer();

 private:
  void Start(Fd connection);

  Pools& pools_;
  std::atomic<bool> recording_ = false;
  Mutex mutex_;
  std::jthread thread_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
