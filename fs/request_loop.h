// The threads that read the kernel's requests and run their handlers.

#pragma once

#include <functional>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/mutex.h"

struct fuse_session;

namespace truce {

// Handlers may block, on the store or on each other's requests, so a thread is added whenever the
// last idle one takes a request.
class RequestLoop {
 public:
  // `on_disconnect` is called once if the kernel ends the connection, and must not wait for this.
  RequestLoop(fuse_session* session, Bytes largest_write, std::function<void()> on_disconnect);
  // Finishes the requests that it has begun, and reads no more.
  ~RequestLoop();

 private:
  void AddThread() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits for a request. Returns its size, or 0 when it is time to stop.
  size_t Receive(char* buffer) ABSL_LOCKS_EXCLUDED(mutex_);
  // True for the first caller.
  bool Stop() ABSL_LOCKS_EXCLUDED(mutex_);

  fuse_session* const session_;
  const int device_;
  const size_t buffer_size_;
  const std::function<void()> on_disconnect_;
  Fd stop_event_;
  Fd poller_;

  Mutex mutex_;
  std::vector<std::jthread> threads_ ABSL_GUARDED_BY(mutex_);
  int idle_ ABSL_GUARDED_BY(mutex_) = 0;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace truce
