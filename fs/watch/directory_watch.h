// Reports what other processes do in a set of directories, using fanotify.
//
// Each directory gets an inode mark. Unlike a filesystem mark, that needs no privilege (from Linux
// 5.13), works across submounts, and costs nothing to programs that work elsewhere on the disk.
// A mark reports neither stores to a mapping nor writes through a hard link in another directory.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <thread>
#include <utility>

#include "base/fd.h"
#include "base/mutex.h"
#include "fs/store/store.h"

namespace truce {

// What happened to one name. With none of these set, its file was only opened.
struct NameEvents {
  bool relinked = false;  // The name was created, removed or renamed.
  bool written = false;
  bool attributes_changed = false;
};

struct WatchReport {
  // By directory and name. The name "." stands for the directory itself.
  std::map<std::pair<NodeId, std::string>, NameEvents> names;
  // Events were lost, so anything may have changed.
  bool overflowed = false;

  bool empty() const { return names.empty() && !overflowed; }
};

// Thread-safe. Where the kernel refuses fanotify, no directory is ever watched.
class DirectoryWatch {
 public:
  using Listener = std::function<void(const WatchReport&)>;

  explicit DirectoryWatch(Store& store);
  ~DirectoryWatch() { Stop(); }

  // Calls `listener` on a thread of its own, a few times a second at most.
  void Start(Listener listener);
  void Stop();

  // Starts to watch a directory, unless that was tried before.
  void Add(NodeId directory) ABSL_LOCKS_EXCLUDED(mutex_);
  // Stops watching it if `unused` holds, which is called under the lock that Add takes.
  void Remove(NodeId directory, absl::FunctionRef<bool()> unused) ABSL_LOCKS_EXCLUDED(mutex_);
  bool Covers(NodeId directory) const ABSL_LOCKS_EXCLUDED(mutex_);

  // An estimate of the marks, and of the store's inodes that they keep in memory.
  Bytes kernel_memory() const ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  // A hash of the filesystem id and file handle by which events name a directory.
  using Key = uint64_t;
  static constexpr Key kUnwatchable = 0;

  void Run(const Listener& listener);
  // Adds the queued events to `report`.
  void Drain(WatchReport& report) ABSL_LOCKS_EXCLUDED(mutex_);

  Store& store_;
  const Fd group_;
  const Fd stop_event_;

  mutable Mutex mutex_;
  absl::flat_hash_map<NodeId, Key> keys_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<Key, NodeId> directories_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace truce
