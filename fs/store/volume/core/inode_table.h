// In-memory copies of the inodes that have references.

#pragma once

#include <atomic>
#include <optional>
#include <unordered_map>

#include "base/mutex.h"
#include "fs/store/volume/format/format.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

// Thread-safe. Only an inode that has a reference may change, so a copy here is never stale.
class InodeTable {
 public:
  explicit InodeTable(Index& index) : index_(index) {}

  // Takes a reference. ESTALE if the inode is gone, or has lost both its names and its references.
  Result<Inode> Acquire(NodeId node);
  // True if the inode now has neither names nor references, so that its records can be deleted.
  bool Release(NodeId node, uint64_t references);

  // ESTALE if the inode has no reference.
  Result<Inode> Get(NodeId node) const;
  // Records a change that the index has taken, and adds `references`.
  void Set(NodeId node, const Inode& inode, uint64_t references);

  Bytes memory() const { return memory_; }

 private:
  struct Slot {
    uint64_t references = 0;
    std::optional<Inode> inode;  // Unset while it is being read.
  };

  Result<Inode> Load(NodeId node);
  void Account() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Index& index_;
  mutable Mutex mutex_;
  std::unordered_map<NodeId, Slot> slots_ ABSL_GUARDED_BY(mutex_);
  std::atomic<Bytes> memory_;
};

}  // namespace truce::volume
