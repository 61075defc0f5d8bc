// Ends a mount's connection if this process is killed.
//
// The kernel does that by itself once the last thread is gone. But a thread that is unmapping pages
// waits, unkillably, for requests on them, which nobody answers any more: the process would never
// end, and the mount would hang instead of failing. So a shell waits on a pipe that is held by a
// thread that cannot get stuck, and then aborts the connection.

#pragma once

#include <sys/types.h>

#include <future>
#include <thread>

namespace truce {

// Does nothing where the FUSE control filesystem is out of reach.
class AbortWatchdog {
 public:
  // For the mount with this device number.
  explicit AbortWatchdog(dev_t device);
  // Disarms it.
  ~AbortWatchdog();

 private:
  pid_t watcher_ = 0;
  std::promise<void> disarmed_;
  std::jthread holder_;
};

}  // namespace truce
