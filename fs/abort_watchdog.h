// Aborts a mount's FUSE connection if this process is killed.
//
// The kernel does that by itself once the last thread has ended. But a thread that is dropping
// pages from the kernel's cache waits, unkillably, for requests on those pages, and nobody is left
// to answer them. The process would never end, and the mount would hang instead of failing. So a
// small shell process reads a pipe whose other end belongs to a thread that never blocks in the
// kernel. When that thread dies, the shell aborts the connection.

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
