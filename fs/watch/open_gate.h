// Tells of another process's open of a file in the store, before that open returns.
//
// It uses fanotify's permission events, which need CAP_SYS_ADMIN. No open is ever refused, and the
// kernel lets all that are waiting go on if the daemon dies.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <sys/types.h>

#include <functional>
#include <thread>
#include <utility>

#include "base/fd.h"
#include "base/mutex.h"
#include "cache/common/work_queue.h"
#include "fs/store/store.h"

namespace truce {

// Thread-safe, with a leaf lock.
class OpenGate {
 public:
  // The other process waits until this returns.
  using Listener = std::function<void(NodeId file)>;

  explicit OpenGate(Store& store) : store_(store) {}
  ~OpenGate() { Stop(); }

  // Call it before any Guard.
  void Start(Listener listener);
  // Lets all opens through from now on, and waits for the listener.
  void Stop() ABSL_LOCKS_EXCLUDED(mutex_);

  // Starts to report the opens of `file`. True only if that has worked, and no other process has
  // the file open now.
  bool Guard(NodeId file) ABSL_LOCKS_EXCLUDED(mutex_);
  void Release(NodeId file) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  using Inode = std::pair<dev_t, ino_t>;

  static Inode InodeOf(int fd);
  void Run() ABSL_LOCKS_EXCLUDED(mutex_);
  void Allow(const Fd& opened) const;

  Store& store_;
  Listener listener_;
  Fd group_;
  Fd stop_event_;

  Mutex mutex_;
  absl::flat_hash_map<Inode, NodeId> guarded_ ABSL_GUARDED_BY(mutex_);
  bool stopped_ ABSL_GUARDED_BY(mutex_) = false;

  // The listener runs here, since it may open files itself, and `thread_` has to allow those.
  WorkQueue reports_{"truce-opens", 2};
  std::jthread thread_;
};

}  // namespace truce
