#include "fs/store/volume/volume_store.h"

#include <algorithm>
#include <limits>

#include "fs/store/arguments.h"
#include "fs/store/volume/format/acl.h"
#include "fs/store/volume/format/chattr_flags.h"

namespace truce::volume {
namespace {

constexpr uint32_t kMostLinks = std::numeric_limits<int32_t>::max();

// Edits an inode that is about to lose a name. EIO if the name leads to no inode.
Result<Inode*> EditLinked(Transaction& transaction, const Link& link) {
  Result<Inode*> inode = transaction.Edit(link.inode);
  if (inode.ok()) TRUCE_TRY(CheckCanChange(**inode));
  return inode.error().code() == ESTALE ? Errno(EIO) : inode;
}

// Gives an inode a name. The caller updates that inode's link count.
void Attach(Transaction& transaction, NodeId parent, Inode& directory, Link link) {
  if (link.position == 0) link.position = directory.next_position++;
  PutLink(transaction.batch(), parent, link);
  ++directory.size;
  if (S_ISDIR(link.type)) ++directory.links;
  directory.mtime = directory.ctime = transaction.now();
}

void Detach(Transaction& transaction, NodeId parent, Inode& directory, const Link& link) {
  DeleteLink(transaction.batch(), parent, link);
  --directory.size;
  if (S_ISDIR(link.type)) --directory.links;
  directory.mtime = directory.ctime = transaction.now();
}

// Lowers the link count of an inode whose name is being removed. `directory` says whether the
// caller expects a directory.
Errno DropLink(Transaction& transaction, const Link& link, bool directory) {
  if (S_ISDIR(link.type) != directory) return Errno(directory ? ENOTDIR : EISDIR);
  TRUCE_TRY_ASSIGN(Inode * inode, EditLinked(transaction, link));
  if (directory && inode->size > 0) return Errno(ENOTEMPTY);
  inode->links = directory ? 0 : inode->links - 1;
  inode->ctime = transaction.now();
  if (inode->links == 0) transaction.batch().Put(Key(Table::kOrphan, link.inode), "");
  return kOk;
}

// Gives the inode of `link` the name and position of `place`.
Errno Move(Transaction& transaction, const Link& link, NodeId parent, const Link& place) {
  TRUCE_TRY_ASSIGN(Inode * directory, transaction.Edit(parent));
  TRUCE_TRY_ASSIGN(Inode * inode, EditLinked(transaction, link));
  inode->ctime = transaction.now();
  if (S_ISDIR(link.type)) inode->parent = parent;
  Attach(transaction, parent, *directory, {link.inode, link.type, place.position, place.name});
  return kOk;
}

Errno CheckNewNode(const NewNode& what) {
  switch (what.mode & S_IFMT) {
    case S_IFLNK:
      if (what.target.empty()) return Errno(ENOENT);
      return what.target.size() >= PATH_MAX ? Errno(ENAMETOOLONG) : kOk;
    case S_IFREG:
    case S_IFDIR:
    case S_IFIFO:
    case S_IFSOCK:
    case S_IFCHR:
    case S_IFBLK:
      return kOk;
    default:
      return Errno(EINVAL);
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> VolumeStore::Make(const std::string& path,
                                                         const StoreOptions& options,
                                                         const Storage& storage) {
  const Bytes staging = std::min(options.memory / 4, MiB(4));
  StoreOptions rest = options;
  rest.memory -= staging;
  TRUCE_ASSIGN_OR_RETURN(std::unique_ptr<Volume> volume, Volume::Open(path, rest, storage));
  return std::make_unique<VolumeStore>(std::move(volume), staging);
}

VolumeStore::VolumeStore(std::unique_ptr<Volume> volume, Bytes staging)
    : volume_(std::move(volume)), maintenance_(*volume_), data_(*volume_, maintenance_, staging) {}

Result<Entry> VolumeStore::Lookup(NodeId parent, std::string_view name) {
  // The inode may be deleted between reading the name and reading the inode. The name has then
  // changed too, so retry. If it still leads to the same missing inode, that is damage.
  for (NodeId missing = 0; true;) {
    TRUCE_TRY_ASSIGN(const volume::Link link, FindLink(parent, name));
    if (link.inode == missing) return Errno(EIO);
    const Result<Inode> inode = volume_->inodes().Acquire(link.inode);
    if (inode.ok()) return EntryOf(link.inode, *inode);
    if (inode.error().code() != ESTALE) return inode.error();
    missing = link.inode;
  }
}

void VolumeStore::Forget(NodeId node, uint64_t references) {
  if (!volume_->Release(node, references)) return;
  const MutexLock lock(mutex_);
  linkable_.erase(node);
}

Result<Entry> VolumeStore::FindById(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Acquire(node));
  if (inode.links > 0) return EntryOf(node, inode);
  Forget(node, 1);
  return Errno(ESTALE);
}

Result<Entry> VolumeStore::FindParent(NodeId directory) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(directory));
  TRUCE_TRY(CheckDirectory(inode.mode));
  return FindById(inode.parent);
}

// An inode number is used again only if a crash has undone its first use, or in another volume.
// The birth time tells such files apart. The kernel wants generation 0 for the root.
Entry VolumeStore::EntryOf(NodeId node, const Inode& inode) {
  const auto birth =
      static_cast<uint32_t>(inode.birth.tv_sec * uint64_t{1'000'000'007} + inode.birth.tv_nsec);
  return {node, Present(node, inode), node == kRootNode ? 0 : birth};
}

Result<Entry> VolumeStore::Create(NodeId parent, std::string_view name, const NewNode& what) {
  TRUCE_TRY(CheckNewNode(what));
  TRUCE_TRY(maintenance_.Admit(Bytes(0)));
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * directory, EditForNewName(transaction, parent, name));
  if (S_ISDIR(what.mode) && directory->links >= kMostLinks) return Errno(EMLINK);

  Inode inode = NewInode(what.mode & (S_IFMT | ALLPERMS), what.uid, what.gid, parent);
  TRUCE_TRY_ASSIGN(const NodeId node, AddInode(transaction, parent, what, inode));
  Attach(transaction, parent, *directory, {node, what.mode & S_IFMT, 0, std::string(name)});
  TRUCE_TRY(transaction.Commit());
  return EntryOf(node, inode);
}

Result<Entry> VolumeStore::CreateUnnamed(NodeId parent, const NewNode& what) {
  TRUCE_TRY(CheckRegular(what.mode));
  TRUCE_TRY(maintenance_.Admit(Bytes(0)));
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(const Inode directory, volume_->inodes().Get(parent));
  TRUCE_TRY(CheckDirectory(directory.mode));
  TRUCE_TRY(CheckCanGrow(directory));
  Inode inode = NewInode(what.mode & (S_IFMT | ALLPERMS), what.uid, what.gid, parent);
  inode.links = 0;
  TRUCE_TRY_ASSIGN(const NodeId node, AddInode(transaction, parent, what, inode));
  transaction.batch().Put(Key(Table::kOrphan, node), "");
  TRUCE_TRY(transaction.Commit());
  const MutexLock lock(mutex_);
  linkable_.insert(node);
  return EntryOf(node, inode);
}

Result<NodeId> VolumeStore::AddInode(Transaction& transaction, NodeId parent, const NewNode& what,
                                     Inode& inode) {
  if (S_ISCHR(what.mode) || S_ISBLK(what.mode)) inode.device = what.device;
  if (S_ISLNK(what.mode)) inode.size = std::ssize(what.target);
  TRUCE_TRY_ASSIGN(auto xattrs, Inherit(parent, what, inode));
  if (!xattrs.empty()) inode.flags |= Inode::kHasXattrs;

  const NodeId node = transaction.Add(inode);
  Batch& batch = transaction.batch();
  for (auto& [key, value] : xattrs) batch.Put(Key(Table::kXattr, node, key), std::move(value));
  if (S_ISLNK(what.mode)) batch.Put(Key(Table::kTarget, node), std::string(what.target));
  return node;
}

Result<Entry> VolumeStore::Link(NodeId node, NodeId parent, std::string_view name) {
  TRUCE_TRY(maintenance_.Admit(Bytes(0)));
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * directory, EditForNewName(transaction, parent, name));
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  if (S_ISDIR(inode->mode)) return Errno(EPERM);
  TRUCE_TRY(CheckCanChange(*inode));
  if (inode->links == 0) {
    const MutexLock lock(mutex_);
    if (linkable_.erase(node) == 0) return Errno(ENOENT);
    transaction.batch().Delete(Key(Table::kOrphan, node));
  }
  if (inode->links >= kMostLinks) return Errno(EMLINK);
  ++inode->links;
  inode->ctime = transaction.now();
  Attach(transaction, parent, *directory, {node, inode->mode & S_IFMT, 0, std::string(name)});
  TRUCE_TRY(transaction.Commit());
  volume_->inodes().Set(node, *inode, 1);
  return EntryOf(node, *inode);
}

Errno VolumeStore::Unlink(NodeId parent, std::string_view name) {
  return Remove(parent, name, /*directory=*/false);
}

Errno VolumeStore::RemoveDirectory(NodeId parent, std::string_view name) {
  return Remove(parent, name, /*directory=*/true);
}

Errno VolumeStore::Rename(NodeId parent, std::string_view name, NodeId new_parent,
                          std::string_view new_name, RenameMode mode) {
  TRUCE_TRY(LeavesWhiteout(mode) ? maintenance_.Admit(Bytes(0)) : volume_->CheckWritable());
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(const volume::Link moved, FindLink(parent, name));
  const Result<volume::Link> other = FindLink(new_parent, new_name);
  if (other.error().code() != ENOENT || mode == RenameMode::kExchange) TRUCE_TRY(other.error());
  if (other.ok() && !Replaces(mode) && mode != RenameMode::kExchange) return Errno(EEXIST);
  if (other.ok() && other->inode == moved.inode) return kOk;

  TRUCE_TRY_ASSIGN(Inode * from, transaction.Edit(parent));
  TRUCE_TRY_ASSIGN(Inode * to, transaction.Edit(new_parent));
  if (to->links == 0) return Errno(ENOENT);
  TRUCE_TRY(CheckCanChange(*from));
  TRUCE_TRY(other.ok() ? CheckCanChange(*to) : CheckCanGrow(*to));
  if (parent != new_parent) {
    TRUCE_TRY(CheckOutside(moved, new_parent));
    if (mode == RenameMode::kExchange) TRUCE_TRY(CheckOutside(*other, parent));
  }

  Detach(transaction, parent, *from, moved);
  if (other.ok()) Detach(transaction, new_parent, *to, *other);
  // A replaced name keeps its listing position, and so does a file that is renamed within its
  // directory. If it moved to the end, a program that renames what it lists would never finish.
  volume::Link place{.name = std::string(new_name)};
  if (parent == new_parent && !LeavesWhiteout(mode)) place.position = moved.position;
  TRUCE_TRY(Move(transaction, moved, new_parent, other.ok() ? *other : place));
  if (mode == RenameMode::kExchange) {
    TRUCE_TRY(Move(transaction, *other, parent, moved));
  } else if (other.ok()) {
    TRUCE_TRY(DropLink(transaction, *other, S_ISDIR(moved.type)));
  }
  if (!LeavesWhiteout(mode)) return transaction.Commit();

  TRUCE_TRY_ASSIGN(const Inode* file, transaction.Edit(moved.inode));
  const NodeId whiteout = transaction.Add(NewInode(S_IFCHR, file->uid, file->gid, parent));
  Attach(transaction, parent, *from, {whiteout, S_IFCHR, moved.position, moved.name});
  TRUCE_TRY(transaction.Commit());
  Forget(whiteout, 1);
  return kOk;
}

Errno VolumeStore::List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(directory));
  TRUCE_TRY(CheckDirectory(inode.mode));
  if (offset < 0) return Errno(EINVAL);
  const auto bare = [](std::string_view name, int64_t position, NodeId node, mode_t type) {
    ListedName listed{.name = name, .next = position};
    listed.entry.attributes.st_ino = node;
    listed.entry.attributes.st_mode = type;
    return listed;
  };
  if (offset < 1 && !visit(bare(".", 1, directory, S_IFDIR))) return kOk;
  if (offset < 2 && !visit(bare("..", 2, inode.parent, S_IFDIR))) return kOk;
  if (inode.size == 0) return kOk;

  Errno failure;
  const auto visit_record = [&](std::string_view key, std::string_view value) {
    const Result<ParsedKey> parsed = ParseKey(key);
    const Result<volume::Link> link = DecodeListing(parsed.ok() ? parsed->number : 0, value);
    failure = link.error();
    if (!link.ok()) return false;
    ListedName listed =
        bare(link->name, static_cast<int64_t>(link->position), link->inode, link->type);
    if (listing == Listing::kEntries) {
      if (const Result<Inode> child = volume_->inodes().Acquire(link->inode); child.ok()) {
        listed.entry = EntryOf(link->inode, *child);
      }
    }
    if (visit(listed)) return true;
    if (listed.entry.node != 0) Forget(listed.entry.node, 1);
    return false;
  };
  TRUCE_TRY(volume_->index().Scan(
      Key(Table::kListing, directory),
      Key(Table::kListing, directory, static_cast<uint64_t>(offset) + 1), visit_record));
  return failure;
}

Result<volume::Link> VolumeStore::FindLink(NodeId parent, std::string_view name) {
  TRUCE_TRY(CheckName(name));
  TRUCE_TRY_ASSIGN(const Inode directory, volume_->inodes().Get(parent));
  TRUCE_TRY(CheckDirectory(directory.mode));
  TRUCE_TRY_ASSIGN(const std::string record,
                   volume_->index().Get(Key(Table::kEntry, parent, name)));
  return DecodeEntry(name, record);
}

Result<Inode*> VolumeStore::EditForNewName(Transaction& transaction, NodeId parent,
                                           std::string_view name) {
  const Result<volume::Link> taken = FindLink(parent, name);
  if (taken.error().code() != ENOENT) return taken.ok() ? Errno(EEXIST) : taken.error();
  TRUCE_TRY_ASSIGN(Inode * directory, transaction.Edit(parent));
  if (directory->links == 0) return Errno(ENOENT);
  TRUCE_TRY(CheckCanGrow(*directory));
  return directory;
}

Errno VolumeStore::Remove(NodeId parent, std::string_view name, bool directory) {
  TRUCE_TRY(volume_->CheckWritable());
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(const volume::Link link, FindLink(parent, name));
  TRUCE_TRY_ASSIGN(Inode * holder, transaction.Edit(parent));
  TRUCE_TRY(CheckCanChange(*holder));
  TRUCE_TRY(DropLink(transaction, link, directory));
  Detach(transaction, parent, *holder, link);
  return transaction.Commit();
}

Errno VolumeStore::CheckOutside(const volume::Link& link, NodeId directory) {
  if (!S_ISDIR(link.type)) return kOk;
  for (uint64_t steps = 0; directory != kRootNode; ++steps) {
    if (directory == link.inode) return Errno(EINVAL);
    if (steps > volume_->inode_count()) return Errno(EIO);
    TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Acquire(directory));
    Forget(std::exchange(directory, inode.parent), 1);
  }
  return kOk;
}

Result<std::vector<std::pair<std::string_view, std::string>>> VolumeStore::Inherit(
    NodeId parent, const NewNode& what, Inode& inode) {
  TRUCE_TRY_ASSIGN(const Inode directory, volume_->inodes().Get(parent));
  if (S_ISDIR(inode.mode) || S_ISREG(inode.mode))
    inode.chattr_flags = directory.chattr_flags & kInheritedFlags;
  if (S_ISDIR(inode.mode)) inode.mode &= ~(S_ISUID | S_ISGID);
  if ((directory.mode & S_ISGID) != 0) {
    inode.gid = directory.gid;
    if (S_ISDIR(inode.mode)) inode.mode |= S_ISGID;
  }

  std::vector<std::pair<std::string_view, std::string>> xattrs;
  if (S_ISLNK(inode.mode)) {
    inode.mode = S_IFLNK | ACCESSPERMS;
    return xattrs;
  }
  const Result<std::string> inherited = GetXattr(parent, kDefaultAcl);
  if (inherited.error().code() == ENODATA) {
    inode.mode &= ~(what.umask & ACCESSPERMS);
    return xattrs;
  }
  TRUCE_TRY(inherited.error());
  TRUCE_TRY_ASSIGN(Acl acl, Acl::Parse(*inherited));
  inode.mode &= acl.Permissions() | ~ACCESSPERMS;
  acl.SetPermissions(inode.mode);
  if (acl.IsExtended()) xattrs.emplace_back(kAccessAcl, acl.Encode());
  if (S_ISDIR(inode.mode)) xattrs.emplace_back(kDefaultAcl, *inherited);
  return xattrs;
}

}  // namespace truce::volume
