// The threads that read the kernel's requests and run their handlers.
//
// Waking a thread costs more than most requests do. So one thread, the listener, reads all requests
// and runs the quick ones itself. Between requests it polls for a moment before it sleeps. A second
// thread, the standby, becomes the listener when
//  - a handler says that it is about to block (see BlockingWatch),
//  - requests are queueing up, or
//  - the listener has spent a few milliseconds on one request.
// If one program has long been the only caller, only the last rule applies to its opens and small
// reads. Threads that are neither listener nor standby wait in reserve for a while, and then end.

#pragma once

#include <functional>
#include <optional>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/mutex.h"

struct fuse_session;

namespace truce {

class RequestLoop {
 public:
  // Serves a request in place of libfuse, or returns false. It may also rewrite the request.
  using Interceptor = std::function<bool(char* request)>;

  // `on_disconnect` is called once if the kernel ends the connection, and must not wait for this.
  RequestLoop(fuse_session* session, Bytes largest_write, std::function<void()> on_disconnect,
              Interceptor intercept = {});
  // Finishes the requests that it has begun, and reads no more.
  ~RequestLoop();

 private:
  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits until this thread is the listener. False when it is time for it to end.
  bool AwaitListenerRole() ABSL_LOCKS_EXCLUDED(mutex_);
  // True if the last kSoleCallerRun requests, this one included, all came from the same thread.
  bool NoteCaller(const char* request);
  // Runs a request. True if this thread is still the listener.
  bool Serve(char* request, size_t size) ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits for a request. Returns its size, or 0 when it is time to stop.
  size_t Receive(char* buffer) ABSL_LOCKS_EXCLUDED(mutex_);
  // Like Receive, but empty unless a request comes within a moment (Poll), or is there now.
  std::optional<size_t> Poll(char* buffer) ABSL_LOCKS_EXCLUDED(mutex_);
  std::optional<size_t> TryRead(char* buffer) ABSL_LOCKS_EXCLUDED(mutex_);
  void AddThread() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Takes this thread off the list, just before it ends.
  void Retire() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // True for the first caller.
  bool Stop() ABSL_LOCKS_EXCLUDED(mutex_);

  fuse_session* const session_;
  const int device_;
  const size_t buffer_size_;
  const std::function<void()> on_disconnect_;
  const Interceptor intercept_;
  Fd stop_event_;
  // Used only by the listener. When polling has found nothing, it skips the next few polls.
  int64_t back_off_ = 0;
  int64_t polls_to_skip_ = 0;
  uint32_t last_caller_ = 0;
  int64_t same_caller_run_ = 0;

  Mutex mutex_;
  CondVar standby_;
  CondVar reserve_;
  std::vector<std::jthread> threads_ ABSL_GUARDED_BY(mutex_);
  int in_reserve_ ABSL_GUARDED_BY(mutex_) = 0;
  bool has_standby_ ABSL_GUARDED_BY(mutex_) = false;
  bool standby_asleep_ ABSL_GUARDED_BY(mutex_) = false;
  enum class Listener { kNone, kListening, kServing };
  Listener listener_ ABSL_GUARDED_BY(mutex_) = Listener::kNone;
  uint64_t requests_ ABSL_GUARDED_BY(mutex_) = 0;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::jthread retired_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
