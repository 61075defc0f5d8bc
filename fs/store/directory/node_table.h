// The nodes that have references, and the names by which each can be found again.
//
// Invariants:
//  1. A node lives while it has references. Each name of a child holds a reference to the parent.
//  2. A directory has one name at most, and is never its own ancestor.
//  3. No two nodes have the same FileId, and no NodeId is used for two files.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "fs/store/directory/write_mask.h"
#include "fs/store/handle.h"

namespace truce {

struct Place {
  NodeId parent = 0;
  std::string name;

  friend bool operator==(const Place&, const Place&) = default;
};

using Places = absl::InlinedVector<Place, 1>;

// Thread-safe, and makes no system calls.
class NodeTable {
 public:
  // Nodes that a call has removed, whose handles should be closed.
  using Removed = absl::InlinedVector<NodeId, 2>;

  struct Location {
    FileId id;
    Places places;
    int64_t settled_ctime = 0;
  };
  struct Adoption {
    NodeId node = 0;
    bool was_nameless = false;
  };

  explicit NodeTable(const FileId& root);

  // Takes a reference to the node of a file that was found at `place`, or without a name. The
  // parent in `place` must have a reference. A new node gets `lasting_id`, or else a temporary id.
  Adoption Adopt(const FileId& id, std::optional<NodeId> lasting_id, const Attributes& attributes,
                 std::optional<Place> place, Removed& removed);
  // False if there is no such node.
  bool Reference(NodeId node);
  bool Contains(NodeId node) const;
  bool Contains(const FileId& id) const;
  void Forget(NodeId node, uint64_t references, Removed& removed);

  // These take a node that the caller has a reference to. RemoveName says if any name is left.
  bool RemoveName(NodeId node, const Place& place, Removed& removed);
  void MoveName(NodeId node, const Place& from, Place to, Removed& removed);

  Result<Location> LocationOf(NodeId node) const;
  bool HasName(NodeId node, const Place& place) const;

  // Records the node's *settled* ctime in nanoseconds: one old enough that any later change must
  // get a different ctime. Pass 0 if it is too recent. Returns the node's WriteMask, or null if it
  // has none.
  std::shared_ptr<WriteMask> NoteSeen(NodeId node, int64_t settled_ctime);
  Result<std::shared_ptr<WriteMask>> MakeMask(NodeId node);

  Bytes memory() const { return Bytes(memory_.load(std::memory_order_relaxed)); }

 private:
  struct Node {
    FileId id;
    uint64_t references = 0;
    Places places;
    int64_t settled_ctime = 0;
    std::shared_ptr<WriteMask> mask;
  };

  Node* Find(NodeId node) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool IsWithin(NodeId directory, NodeId ancestor) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AddPlace(Node& node, Place place) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void DropPlace(Node& node, Places::iterator place, Removed& removed)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Release(NodeId node, uint64_t references, Removed& removed)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Account() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  mutable Mutex mutex_;
  absl::flat_hash_map<NodeId, std::unique_ptr<Node>> nodes_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<FileId, NodeId> by_file_ ABSL_GUARDED_BY(mutex_);
  NodeId next_ ABSL_GUARDED_BY(mutex_) = kRootNode + 1;
  size_t heap_bytes_ ABSL_GUARDED_BY(mutex_) = 0;  // Of names and masks.
  std::atomic<int64_t> memory_ = 0;
};

}  // namespace truce
