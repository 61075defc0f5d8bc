// A store that is an ordinary directory, whose files stay plain files.

#pragma once

#include <dirent.h>

#include <atomic>
#include <memory>
#include <string>

#include "fs/store/buffers.h"
#include "fs/store/directory/drop_behind.h"
#include "fs/store/directory/tree.h"
#include "fs/store/flush_pace.h"
#include "fs/store/options.h"
#include "fs/store/store.h"

namespace truce {

class DirectoryStore final : public Store {
 public:
  static absl::StatusOr<std::unique_ptr<Store>> Make(const std::string& path,
                                                     const StoreOptions& options);

  DirectoryStore(HandlePtr root, const StoreOptions& options, int64_t descriptor_limit);
  ~DirectoryStore() override;

  // Names: directory_store.cc.
  Result<Entry> Lookup(NodeId parent, std::string_view name) override;
  void Forget(NodeId node, uint64_t references) override;
  Result<Entry> Create(NodeId parent, std::string_view name, const NewNode& what) override;
  Result<Entry> CreateUnnamed(NodeId parent, const NewNode& what) override;
  Result<Entry> Link(NodeId node, NodeId parent, std::string_view name) override;
  Errno Unlink(NodeId parent, std::string_view name) override;
  Errno RemoveDirectory(NodeId parent, std::string_view name) override;
  Errno Rename(NodeId parent, std::string_view name, NodeId new_parent, std::string_view new_name,
               RenameMode mode) override;
  Result<Entry> FindById(NodeId node) override { return tree_.FindById(node); }
  Result<Entry> FindParent(NodeId directory) override { return tree_.FindParent(directory); }

  // Listings: directory_listing.cc.
  Errno List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) override;
  std::unique_ptr<OpenListing> StartListing(NodeId directory) override;

  // Free space: directory_space.cc.
  Result<struct statvfs> Space(NodeId node) override;
  Result<Bytes> RoomFor(NodeId file) override;
  Errno ChargeTo(User user, absl::FunctionRef<Errno()> change) override;

  // Attributes and data: directory_data.cc.
  Result<Attributes> GetAttributes(NodeId node) override;
  Result<Attributes> SetAttributes(NodeId node, const AttributeChanges& changes) override;
  Result<std::string> ReadLink(NodeId node) override;
  Result<std::string> GetXattr(NodeId node, std::string_view name) override;
  Errno SetXattr(NodeId node, std::string_view name, std::string_view value, int flags) override;
  Result<std::string> ListXattrs(NodeId node) override;
  Errno RemoveXattr(NodeId node, std::string_view name) override;
  Result<uint32_t> GetFlags(NodeId node) override;
  Errno SetFlags(NodeId node, uint32_t flags) override;
  Result<Attributes> Open(NodeId node, Access access) override;
  void Close(NodeId node) override;
  Result<int64_t> Read(NodeId node, int64_t offset, std::span<const iovec> buffers) override;
  Errno Write(NodeId node, int64_t offset, std::span<const iovec> buffers,
              std::optional<WriteTimes> times) override;
  Errno WriteExtents(NodeId node, std::span<const Extent> extents,
                     std::optional<WriteTimes> times) override;
  Errno Allocate(NodeId node, int flags, int64_t offset, int64_t length) override;
  Result<int64_t> Seek(NodeId node, int64_t offset, Region region) override;
  Errno Sync(NodeId node) override;
  Errno SyncData(NodeId node) override;
  Errno SyncAll() override;
  bool SyncCanBeRetried(Errno error) const override;
  Bytes MemoryInUse() const override;

  // Times: directory_times.cc.
  Errno NoteAccess(NodeId node) override;
  Result<timespec> BirthTime(NodeId node) override;

  // Changes by other processes: outside_changes.cc.
  Errno WithLocalDirectory(NodeId directory, absl::FunctionRef<void(int)> use) override;
  Errno WithLocalFile(NodeId file, absl::FunctionRef<void(int)> use) override;
  Result<int64_t> Append(NodeId node, std::span<const iovec> buffers) override;

 private:
  class PrivateListing;

  // Forgets the names that no longer lead to the node. ESTALE if there were any.
  Errno CheckNames(NodeId node, const HandlePtr& file);
  Errno CheckWritable() const { return read_only_ ? Errno(EROFS) : kOk; }
  Result<HandlePtr> ParentOf(const Place& place);
  Result<HandlePtr> FileOf(NodeId node, Level level);

  // Returns false to end the listing.
  bool VisitName(NodeId directory, const Handle& handle, const dirent64& record, Listing listing,
                 NameVisitor visit);
  // Runs a system call that may take disk space, as the user of ChargeTo if there is one.
  static Errno TakeSpace(const Handle& file, absl::FunctionRef<Errno()> call);

  Errno Remove(const Place& place, int flags);
  // Call it before a name of `victim` goes.
  void PrepareToRemove(Tree::Found& victim);
  Errno OrderDataBeforeRename(const Handle& parent, const Place& place);

  // Runs `change` on the node while no write-back is under way.
  Errno Change(NodeId node, absl::FunctionRef<Errno(const Handle&)> change);
  Errno Resize(NodeId node, int64_t size);
  Errno WriteBack(NodeId node, std::span<const Extent> extents, const Attributes& wanted);
  Errno WriteAppendOnly(const Handle& file, int64_t size, std::span<const Extent> extents);
  // Has the pages that a change left in the kernel's cache written out and dropped.
  Errno DropFromKernelCache(const HandlePtr& file, Bytes cached);
  // Has the disk's own cache flushed in the background, once for each FlushPace::kInterval.
  void PaceFlushes(const HandlePtr& file, Bytes written);
  // Waits for the background work of DropFromKernelCache and PaceFlushes, and returns any
  // write error.
  Errno FinishWrites(const FileId& file);

  const bool read_only_;
  const bool shared_;
  const uid_t user_;
  const std::filesystem::path ctimes_file_;  // Empty if the shown ctimes are not to be saved.
  std::atomic<int64_t> listings_left_;       // How many more may have a descriptor of their own.
  Tree tree_;
  DropBehind drop_behind_;
  FlushPace flush_pace_;
  DropBehind flush_behind_{DropBehind::Through::kDisk, Bytes(0), /*max_files=*/1};
};

}  // namespace truce
