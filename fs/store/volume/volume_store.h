// A store that is a self-contained volume: a RocksDB index, and a file of checksummed blocks.

#pragma once

#include <absl/container/flat_hash_set.h>

#include "fs/store/volume/data/file_data.h"

namespace truce::volume {

class VolumeStore final : public Store {
 public:
  static absl::StatusOr<std::unique_ptr<Store>> Make(const std::string& path,
                                                     const StoreOptions& options,
                                                     const Storage& storage = {});

  VolumeStore(std::unique_ptr<Volume> volume, Bytes staging);

  // Names: volume_store.cc.
  Result<Entry> Lookup(NodeId parent, std::string_view name) override;
  void Forget(NodeId node, uint64_t references) override;
  Result<Entry> Create(NodeId parent, std::string_view name, const NewNode& what) override;
  Result<Entry> CreateUnnamed(NodeId parent, const NewNode& what) override;
  Result<Entry> Link(NodeId node, NodeId parent, std::string_view name) override;
  Errno Unlink(NodeId parent, std::string_view name) override;
  Errno RemoveDirectory(NodeId parent, std::string_view name) override;
  Errno Rename(NodeId parent, std::string_view name, NodeId new_parent, std::string_view new_name,
               RenameMode mode) override;
  Errno List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) override;
  Result<Entry> FindById(NodeId node) override;
  Result<Entry> FindParent(NodeId directory) override;

  // Attributes and data: volume_attributes.cc.
  Result<Attributes> GetAttributes(NodeId node) override;
  Result<Attributes> SetAttributes(NodeId node, const AttributeChanges& changes) override;
  Errno NoteAccess(NodeId node) override;
  Result<timespec> BirthTime(NodeId node) override;
  Result<std::string> ReadLink(NodeId node) override;
  Result<std::string> GetXattr(NodeId node, std::string_view name) override;
  Errno SetXattr(NodeId node, std::string_view name, std::string_view value, int flags) override;
  Result<std::string> ListXattrs(NodeId node) override;
  Errno RemoveXattr(NodeId node, std::string_view name) override;
  Result<uint32_t> GetFlags(NodeId node) override;
  Errno SetFlags(NodeId node, uint32_t flags) override;
  Result<Attributes> Open(NodeId node, Access access) override;
  void Close(NodeId) override {}
  Result<int64_t> Read(NodeId node, int64_t offset, std::span<const iovec> buffers) override;
  Errno Write(NodeId node, int64_t offset, std::span<const iovec> buffers,
              std::optional<WriteTimes> times) override;
  Errno WriteExtents(NodeId node, std::span<const Extent> extents,
                     std::optional<WriteTimes> times) override;
  Errno Allocate(NodeId node, int flags, int64_t offset, int64_t length) override;
  Result<int64_t> Seek(NodeId node, int64_t offset, Region region) override;
  Errno Sync(NodeId node) override;
  Errno SyncAll() override;
  bool SyncCanBeRetried(Errno) const override { return !volume_->HasFailedForGood(); }
  Result<struct statvfs> Space(NodeId node) override;
  Result<Bytes> RoomFor(NodeId) override { return volume_->Room(); }
  Bytes MemoryInUse() const override;
  bool OthersCanChange() const override { return false; }

 private:
  static Attributes Present(NodeId node, const Inode& inode);
  static Entry EntryOf(NodeId node, const Inode& inode);

  // Adds the inode of a new file, with all its records but its name.
  Result<NodeId> AddInode(Transaction& transaction, NodeId parent, const NewNode& what,
                          Inode& inode);
  // ENOENT if the directory has no such name.
  Result<volume::Link> FindLink(NodeId parent, std::string_view name);
  // The parent's inode, to add `name` to. EEXIST if the name is taken, and ENOENT if the directory
  // has been removed.
  Result<Inode*> EditForNewName(Transaction& transaction, NodeId parent, std::string_view name);
  Errno Remove(NodeId parent, std::string_view name, bool directory);
  // EINVAL if `directory` is the one that `link` names, or lies under it.
  Errno CheckOutside(const volume::Link& link, NodeId directory);
  // Sets the mode of a new inode, and returns the xattrs that it starts with.
  Result<std::vector<std::pair<std::string_view, std::string>>> Inherit(NodeId parent,
                                                                        const NewNode& what,
                                                                        Inode& inode);
  Errno SetAcl(NodeId node, std::string_view name, std::string_view value);

  const std::unique_ptr<Volume> volume_;
  Maintenance maintenance_;
  FileData data_;

  Mutex mutex_;
  // Files from CreateUnnamed that may still be linked. No other file without a name can get one.
  absl::flat_hash_set<NodeId> linkable_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce::volume
