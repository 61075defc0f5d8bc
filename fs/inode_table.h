// The nodes that the kernel knows, and those that it has forgotten while their data was dirty.
//
// Invariants:
//  1. Each node but the root has one reference from the store, which its FileNode takes over.
//  2. Every file that is open or dirty is in the set of busy files.
//  3. A node is removed once the kernel has forgotten it and it is clean, and not before.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/node_hash_map.h>

#include <atomic>
#include <boost/intrusive/list.hpp>
#include <memory>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "fs/file_node.h"

namespace truce {

struct NodeName {
  NodeId parent = 0;
  std::string name;
};

// Thread-safe. Its lock comes before the cache's and a file's, and is never held across I/O.
class InodeTable {
 public:
  using Files = std::vector<std::shared_ptr<FileNode>>;

  explicit InodeTable(const FileContext& context);
  ~InodeTable() { Clear(); }

  // Grows whenever a FileNode is removed. Attributes that were read from the store before that may
  // lack the file's last write-back, and have to be read again.
  uint64_t epoch() const { return epoch_; }

  // Counts a lookup, and takes over the entry's reference. Returns the node's file, if it has one.
  // `name` is empty for a node that was not found by name.
  std::shared_ptr<FileNode> Add(const Entry& entry, NodeId parent, std::string_view name);
  void Rename(NodeId node, NodeId parent, std::string_view name);
  void Forget(NodeId node, uint64_t lookups);
  uint64_t LookupsOf(NodeId node) const;
  // Drops all nodes, and what they have dirty.
  void Clear();

  // How a node was last found. All is empty for a node that is not in the table.
  struct Origin {
    NodeId parent = 0;
    bool is_directory = false;
    bool used_outside = false;
  };
  Origin OriginOf(NodeId node) const;
  NodeName NameOf(NodeId node) const;
  // Without the root.
  std::vector<NodeId> AllNodes() const;
  // Another process has, or had, the node's file open in the store. True the first time.
  bool NoteOutsideUse(NodeId node);

  std::shared_ptr<FileNode> FindFile(NodeId node) const;
  // Makes the file of a regular node, if need be. Null if the kernel does not know the node.
  std::shared_ptr<FileNode> ObtainFile(NodeId node, const Attributes& stored);
  // Call it just after FileNode::Open.
  void MarkBusy(const std::shared_ptr<FileNode>& file);
  Files BusyFiles() const;
  // Removes idle files from the busy set. Returns how many files were dropped with dirty data,
  // because they no longer exist in the store.
  int RetireIdleFiles();

  // Counts a read of the file against its directory. After a read, the kernel asks for the file's
  // attributes again at the next stat, because the access time may have moved.
  void NoteRead(NodeId file);
  // True if the kernel may keep its cached listing. False if the directory has changed, and also if
  // many of its files were read: one new listing refreshes all their attributes, which costs less
  // than a request for each.
  bool ListingIsCurrent(NodeId directory, const Attributes& stored);
  // Counts the kernel's cached listing of a directory. False if it is too large, in which case the
  // caller must have the kernel drop it.
  bool CountListing(NodeId directory, int64_t offset, Bytes size);

  // An estimate of what the nodes take in the kernel: inodes, names and listings.
  Bytes kernel_memory() const { return Bytes(kernel_memory_); }
  // Enough idle nodes, least recently used first, to bring kernel_memory down to `target`.
  struct IdleNodes {
    std::vector<NodeId> nodes;
    std::vector<NodeName> names;  // Used instead of `nodes` on a kernel that cannot prune.
  };
  IdleNodes ChooseIdleNodes(Bytes target);

 private:
  struct Node : boost::intrusive::list_base_hook<> {
    Bytes kernel_memory() const;

    NodeId id = 0;
    uint64_t lookups = 0;
    std::shared_ptr<FileNode> file;
    std::string name;  // Kept only if we may have to make the kernel drop the name.
    // For a file, its size at the first lookup. For a directory, its ctime at the last opendir.
    int64_t seen_version = 0;
    NodeId parent = 0;  // Where it was last looked up.
    int32_t listing_bytes = 0;
    uint32_t files_read = 0;  // In a directory, since it was last listed.
    bool is_directory = false;
    bool used_outside = false;
  };

  Node* Find(NodeId node) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  const Node* Find(NodeId node) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void SetName(Node& node, NodeId parent, std::string_view name) const;
  void Touch(Node& node) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Drops a node that the kernel has forgotten.
  void Erase(NodeId id, bool even_if_dirty) ABSL_LOCKS_EXCLUDED(mutex_);

  const FileContext& context_;
  std::atomic<uint64_t> epoch_ = 0;
  std::atomic<int64_t> kernel_memory_ = 0;

  mutable Mutex mutex_;
  absl::node_hash_map<NodeId, Node> nodes_ ABSL_GUARDED_BY(mutex_);
  boost::intrusive::list<Node> by_age_ ABSL_GUARDED_BY(mutex_);  // Without the root.
  absl::flat_hash_map<NodeId, std::shared_ptr<FileNode>> busy_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
