// Keeps a mount in step with changes that other processes make directly in its store.
//
// Where a DirectoryWatch reports such changes, the kernel may cache names and attributes for long,
// and is told when they change. Everywhere else it may cache them for a second. Open files are
// polled in any case, because reads of cached pages never reach us.

#pragma once

#include <absl/container/flat_hash_set.h>

#include <string>

#include "base/mutex.h"
#include "fs/inode_table.h"
#include "fs/watch/directory_watch.h"

namespace truce {

// For how many seconds the kernel may answer from its caches.
struct CacheTimeouts {
  double name = 0;
  double attributes = 0;
};

// Thread-safe.
class Revalidator {
 public:
  Revalidator(const FileContext& context, InodeTable& nodes);

  // Call it once mounted, before the first request is served.
  void Start();
  // The request loop must still be running: a notice to the kernel may be waiting for a reply.
  void Stop() { watch_.Stop(); }

  // Call it before the store is asked about a directory or any name in it.
  void Watch(NodeId directory);
  // Call it before the kernel's lookups of a node are given back.
  void BeforeForget(NodeId node, uint64_t lookups);
  // Call it when a lookup of `entry` has been counted.
  void NoteLookup(const Entry& entry);

  CacheTimeouts TimeoutsOf(NodeId node, const Attributes& attributes) const;
  double missing_name_timeout() const { return context_.shared ? 0 : 1; }

  // Polls the open files. Call it every second, from one thread.
  void Tick() ABSL_LOCKS_EXCLUDED(mutex_);

  Bytes kernel_memory() const { return watch_.kernel_memory(); }

 private:
  bool IsWatched(NodeId node) const;
  // An entry of the store, without a reference.
  Result<Entry> Peek(NodeId directory, const std::string& name) const;
  void Apply(const WatchReport& report);
  void ApplyToName(NodeId directory, const std::string& name, NameEvents events);
  // Has the kernel ask for a node's attributes again, and drops its data if that has changed.
  void Refresh(NodeId node);
  void RefreshEverything();
  void Poll(FileNode& file);

  const FileContext& context_;
  InodeTable& nodes_;
  const bool watches_;
  absl::flat_hash_set<ino_t> open_before_mount_;  // Constant after Start.
  uint64_t ticks_ = 0;

  Mutex mutex_;
  // Files that others have opened lately, and that the kernel has not looked up yet.
  absl::flat_hash_set<ino_t> opened_outside_ ABSL_GUARDED_BY(mutex_);
  // A reply that was under way during a change can put the old state back into the kernel after
  // our notice. So each report is applied a second time, a whole tick later.
  WatchReport this_tick_ ABSL_GUARDED_BY(mutex_);
  WatchReport last_tick_ ABSL_GUARDED_BY(mutex_);

  DirectoryWatch watch_;
};

}  // namespace truce
