// The volume's background work: commits, and giving deleted space back.

#pragma once

#include <thread>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

// No transaction waits longer than this for a commit to start.
inline constexpr Duration kCommitInterval = std::chrono::seconds(1);

// Thread-safe.
class Maintenance {
 public:
  explicit Maintenance(Volume& volume);
  // Finishes the work.
  ~Maintenance();

  // Does the work now. What cannot be done waits for the next mount.
  void RunNow();
  // ENOSPC unless files may take `more`, if need be after tidying. Hold no transaction.
  Errno Admit(Bytes more);

 private:
  Errno Purge(NodeId node);
  // Deletes the inode's records in `table`, a batch at a time.
  Errno PurgeTable(Table table, NodeId node);
  Errno FreeGarbage();

  Volume& volume_;
  Mutex running_;
  std::thread thread_;
};

}  // namespace truce::volume
