// The operations of one mount. It puts the cache in front of a store, and counts the references
// (lookups) that the kernel holds to each node.

#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "base/status.h"
#include "fs/access_times.h"
#include "fs/file_node.h"
#include "fs/inode_table.h"
#include "fs/mapping_poller.h"
#include "fs/mount.h"
#include "fs/revalidator.h"
#include "fs/space_credit.h"
#include "fs/tree_scan_detector.h"

namespace truce {

// Thread-safe. Operations that the cache has no part in go straight to store(). Each Entry that
// this hands out counts as one lookup, until Forget.
class Filesystem {
 public:
  Filesystem(FileCache& cache, Store& store, std::shared_ptr<Connection> connection,
             const MountOptions& options);
  ~Filesystem() { StopUpkeep(); }

  Store& store() const { return context_.store; }
  TreeScanDetector& tree_scans() { return tree_scans_; }
  Revalidator& revalidator() { return revalidator_; }
  const Revalidator& revalidator() const { return revalidator_; }
  MappingPoller& mappings() { return mappings_; }
  bool shared() const { return context_.shared; }
  // The most that one request reads or writes. Each thread that serves requests has such a buffer.
  Bytes largest_transfer() const { return largest_transfer_; }
  Bytes kernel_memory() const { return nodes_.kernel_memory() + revalidator_.kernel_memory(); }

  // The kernel opens a file handle by looking up "." in its node, and ".." to find a path to it.
  Result<Entry> Lookup(NodeId parent, std::string_view name);
  void Forget(NodeId node, uint64_t lookups);
  Result<Entry> Create(NodeId parent, std::string_view name, const NewNode& what);
  Result<Entry> CreateUnnamed(NodeId parent, const NewNode& what);
  Result<Entry> Link(NodeId node, NodeId parent, std::string_view name);
  Errno Rename(NodeId parent, std::string_view name, NodeId new_parent, std::string_view new_name,
               RenameMode mode);

  // True if the kernel may keep the listing that it has cached.
  Result<bool> OpenDirectory(NodeId directory, int flags);
  // `fits` says whether there is room for a name; if so, `add` gets it. `open` may be null.
  Errno List(NodeId directory, OpenListing* open, int64_t offset, Listing listing, NameVisitor fits,
             absl::FunctionRef<void(const ListedName&)> add);

  Result<Attributes> GetAttributes(NodeId node);
  Result<Attributes> SetAttributes(NodeId node, const AttributeChanges& changes);
  // Runs `change`, which alters the node's ctime in the store and leaves its content alone.
  Errno ChangeMetadata(NodeId node, absl::FunctionRef<Errno()> change);
  // Sets the flags of chattr(1).
  Errno SetFlags(NodeId node, uint32_t flags);
  Result<struct statvfs> Space(NodeId node);

  // `flags` as for open(2).
  Result<OpenFile*> Open(NodeId node, int flags);
  void Release(OpenFile& open);

  // Keeps the memory of OriginalPages within its limit. Call it after a request has given the
  // kernel pages of a file.
  void LimitOriginals();

  // As Mount::Sync.
  absl::Status Sync();
  // Like Sync, but leaves out mmap changes that the kernel has not written to us yet.
  absl::Status SyncCachedData();
  // As in Mount.
  void SetWriteThrough(bool on) { space_.set_suspended(on); }
  void FetchMappedWrites();

  // Starts to follow what other processes do in the store. Call it before any request is served.
  void StartWatchingStore();
  // Background threads keep the node table and the kernel's read-ahead within their limits, and
  // poll open files for changes.
  void StartUpkeep();
  void StopUpkeep() ABSL_LOCKS_EXCLUDED(mutex_);
  // Drops all nodes, along with any data that could not be written. Requests must have stopped.
  void DropNodes() { nodes_.Clear(); }

 private:
  // Counts a lookup of an entry, and brings its attributes up to date with the cache. `epoch` is
  // InodeTable::epoch from before the store was asked.
  Entry CountLookup(Entry entry, NodeId parent, std::string_view name, uint64_t epoch);
  void Present(FileNode& file, Attributes& attributes) const;
  // Writes back the file that is about to be renamed, and returns its node.
  Result<NodeId> PrepareRename(NodeId parent, std::string_view name);
  bool MovesAccessTime(const Attributes& attributes, int open_flags) const;
  // Moves the access time if the file has been read, and tells the kernel. Says whether it did.
  bool UpdateAccessTime(FileNode& file);
  // Returns how many files failed, and why the last one did.
  std::pair<int, Errno> WriteBackAll();

  void RunUpkeep() ABSL_LOCKS_EXCLUDED(mutex_);
  void WakeUpkeep() ABSL_LOCKS_EXCLUDED(mutex_);
  bool HasTooManyOriginals() const;
  void Tick();
  void FitReadAhead();
  void Prune();

  CachedStore cached_store_;
  SpaceCredit space_;
  LostData lost_;
  MappingContext mapping_context_;
  const FileContext context_;
  const Bytes largest_transfer_;
  InodeTable nodes_;
  Revalidator revalidator_;
  const AccessTimes access_times_;
  MappingPoller mappings_;
  TreeScanDetector tree_scans_;
  std::atomic<Bytes> budget_;  // As of the last tick.

  Mutex mutex_;
  CondVar upkeep_wanted_;
  bool over_a_limit_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::jthread upkeep_;
};

}  // namespace truce
