// Finds the node for a name, and opens a descriptor for a node.
//
// Rules:
//  1. A file is reached one name at a time from the root's descriptor, with O_PATH and O_NOFOLLOW.
//     So no symbolic link is ever followed, and no device or FIFO is ever opened.
//  2. The file at a remembered name must have the node's FileId; otherwise the node is stale. The
//     same inode number with the same old ctime is proof too, since nobody can set a ctime.
//  3. A name's lock is held from the system call that reads or changes the name until the node
//     table is updated. Get the parents' handles first: that may take names' locks.
//  4. A node that was found by its id has no name until it is looked up. It is reached by its id.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <optional>
#include <shared_mutex>
#include <vector>

#include "fs/store/directory/handle_cache.h"
#include "fs/store/directory/node_ids.h"
#include "fs/store/directory/node_table.h"
#include "fs/store/directory/shown_ctimes.h"
#include "fs/store/striped_mutex.h"

namespace truce {

// Thread-safe.
class Tree {
 public:
  // A node that was found by name. It carries a reference.
  struct Found {
    Entry entry;
    HandlePtr handle;
  };

  Tree(HandlePtr root, Freshness freshness, int64_t descriptor_limit);

  // A handle of at least that level. Above kPath, the node is a regular file or a directory.
  Result<HandlePtr> HandleOf(NodeId node, Level level = Level::kPath);
  // Opens the file anew, which makes a network filesystem revalidate it.
  Result<HandlePtr> Reopen(NodeId node, const Handle& handle, Level level);
  // The same, but the handle is the caller's alone. `flags` are added to those of open(2).
  Result<HandlePtr> OpenPrivate(const Handle& handle, Level level, int flags = 0);
  // With the attributes as programs should see them.
  Result<FileStatus> Examine(NodeId node, const Handle& handle);
  Result<Attributes> AttributesOf(NodeId node, const Handle& handle);
  // The attributes of a node that has no handle and has not changed since it was last seen, in one
  // system call. Empty in any other case.
  std::optional<Attributes> AttributesIfUnchanged(NodeId node);
  ino_t InodeNumber(dev_t device, ino_t inode) const;

  StripedMutex::Guard LockName(const Place& place) { return {names_, {KeyOf(place)}}; }
  StripedMutex::Guard LockNames(const Place& a, const Place& b) {
    return {names_, {KeyOf(a), KeyOf(b)}};
  }

  // These need the names' locks.
  Result<Found> Find(const Handle& parent, const Place& place);
  Result<Found> Adopt(Fd fd, Level level, std::optional<Place> place);
  void NoteRemoved(const Found& found, const Place& place);
  void NoteMoved(const Found& found, const Place& from, const Place& to);

  // As those of Store.
  Result<Entry> FindById(NodeId node);
  Result<Entry> FindParent(NodeId directory);
  void Forget(NodeId node, uint64_t references);

  // True if the node is known, without any I/O, to be on ext4 or XFS.
  bool IsJournaled(NodeId node) const {
    return root_kind_ == FilesystemKind::kJournaled &&
           (node == kRootNode || NodeIds::IsLasting(node));
  }

  // Hold this to read or change a mode. OpenAsOwner widens a mode for a moment, and nobody must see
  // or overwrite that.
  std::shared_lock<std::shared_mutex> LockModes() { return std::shared_lock(temporary_modes_); }

  // One node on each filesystem that has been seen, starting with the root.
  std::vector<NodeId> Filesystems() const;

  HandleCache& handles() { return handles_; }
  NodeTable& nodes() { return nodes_; }
  ShownCtimes& shown_ctimes() { return shown_ctimes_; }
  Bytes memory() const { return nodes_.memory() + shown_ctimes_.memory(); }

 private:
  struct Filesystem {
    FilesystemKind kind = FilesystemKind::kOther;
    NodeId top = 0;
  };

  static uint64_t KeyOf(const Place& place);

  Result<HandlePtr> Resolve(NodeId node);
  // Opens the directories from the nearest ancestor that has a handle down to `directory`.
  Result<HandlePtr> ResolveDirectory(NodeId directory);
  // Returns null if `place` is no longer one of the node's names.
  Result<HandlePtr> ResolveAt(NodeId node, const FileId& id, const Place& place,
                              const Result<HandlePtr>& parent);
  // For a node with no known name.
  Result<HandlePtr> ResolveById(NodeId node, const FileId& id);
  // ESTALE unless `directory` is the store's root or lies below it.
  Errno CheckInsideStore(int directory);
  // Runs `open`. If that gives EACCES, runs it again with `bits` added to the mode of `guarded`.
  Result<Fd> OpenAsOwner(const Handle& guarded, mode_t bits, absl::FunctionRef<int()> open);
  Result<FileStatus> Status(int fd, const char* name = "");
  HandlePtr MakeHandle(Fd fd, Level level, const FileStatus& status);
  Attributes Present(NodeId node, Attributes attributes);
  void Close(const NodeTable::Removed& removed);

  const dev_t root_device_;
  const FilesystemKind root_kind_;
  const Freshness freshness_;
  const NodeIds ids_;
  NodeTable nodes_;
  HandleCache handles_;
  ShownCtimes shown_ctimes_;
  StripedMutex names_;
  Mutex removing_;                     // Held while deciding whether a file has lost its last name.
  std::shared_mutex temporary_modes_;  // Held exclusively while OpenAsOwner widens a mode.

  mutable Mutex mutex_;
  absl::flat_hash_map<dev_t, Filesystem> submounts_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
