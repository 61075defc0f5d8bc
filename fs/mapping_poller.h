// Has the kernel write back what programs have changed through shared mappings, so that
// mtime moves.
//
// FUSE does not tell us of such a change until the kernel writes the page back, up to 30 s later.
// So while any file is open for reading and writing, this asks for that write-back twice a second.
// After it has found something it pauses for longer, so that a busy writer is not slowed down.

#pragma once

#include <atomic>
#include <thread>

#include "base/mutex.h"
#include "fs/connection.h"

namespace truce {

// Thread-safe, with a leaf lock.
class MappingPoller {
 public:
  explicit MappingPoller(Connection& connection) : connection_(connection) {}
  ~MappingPoller() { Stop(); }

  void Start();
  // The request loop must still be running.
  void Stop() ABSL_LOCKS_EXCLUDED(mutex_);

  // Counts the opens through which a file can be mapped for writing.
  void AddOpens(int change) ABSL_LOCKS_EXCLUDED(mutex_);
  void NoteMappedWrite(Bytes size) { written_ += size.count(); }

 private:
  void Run() ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits until `pause` has passed and a poll could find something. False when it is time to stop.
  bool AwaitPoll(Duration pause) ABSL_LOCKS_EXCLUDED(mutex_);

  Connection& connection_;
  std::atomic<int64_t> written_ = 0;

  Mutex mutex_;
  CondVar wake_;
  int64_t opens_ ABSL_GUARDED_BY(mutex_) = 0;
  bool asleep_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::jthread thread_;
};

}  // namespace truce
