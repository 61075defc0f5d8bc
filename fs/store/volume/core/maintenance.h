// The volume's background work: it makes transactions durable, deletes the records of files that
// have neither names nor references, and gives unused blocks back to the disk.

#pragma once

#include <optional>
#include <thread>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

// No transaction waits longer than this for a commit to start.
inline constexpr Duration kCommitInterval = std::chrono::seconds(1);

// Thread-safe.
class Maintenance {
 public:
  explicit Maintenance(Volume& volume);
  // Finishes the pending work.
  ~Maintenance();

  // Does all pending work in the calling thread. What fails is left for the next mount.
  void RunNow() { RunRound(Urgency::kNow); }
  // ENOSPC unless files may take `more`, if need be after freeing garbage. Hold no transaction.
  Errno Admit(Bytes more);

 private:
  enum class Urgency { kBackground, kNow };

  void RunRound(Urgency urgency);
  // On failure, the inodes that are not yet purged stay in `work`.
  Errno Perform(Volume::PendingWork& work, Urgency urgency) ABSL_EXCLUSIVE_LOCKS_REQUIRED(running_);
  // Deletes all records of an inode.
  Errno Purge(NodeId node);
  // Deletes the inode's records in `table`, a batch at a time.
  Errno PurgeTable(Table table, NodeId node);
  Errno FreeGarbage();

  Volume& volume_;
  Mutex running_;
  // When the oldest garbage that has not been freed was first seen.
  std::optional<Instant> garbage_since_ ABSL_GUARDED_BY(running_);
  std::thread thread_;
};

}  // namespace truce::volume
