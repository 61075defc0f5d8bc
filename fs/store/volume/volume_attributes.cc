// The volume's attributes and data.

#include <linux/limits.h>
#include <sys/xattr.h>

#include <algorithm>
#include <limits>

#include "fs/store/arguments.h"
#include "fs/store/volume/format/acl.h"
#include "fs/store/volume/format/chattr_flags.h"
#include "fs/store/volume/volume_store.h"

namespace truce::volume {
namespace {

constexpr std::string_view kCapabilities = "security.capability";
// What an empty file costs in the index, about.
constexpr uint64_t kBytesPerInode = 256;
// A 32-bit program's statfs fails on larger counts.
constexpr uint64_t kMostReportedInodes = std::numeric_limits<int32_t>::max();

bool IsAcl(std::string_view name) { return name == kAccessAcl || name == kDefaultAcl; }

Errno CheckXattrName(std::string_view name) {
  if (name.empty() || name.size() > XATTR_NAME_MAX) return Errno(ERANGE);
  for (const std::string_view space : {"user.", "trusted.", "security."}) {
    if (name.starts_with(space)) return name == space ? Errno(EINVAL) : kOk;
  }
  return IsAcl(name) ? kOk : Errno(EOPNOTSUPP);
}

Errno CheckTime(const std::optional<timespec>& time) {
  const bool valid =
      !time || time->tv_nsec == UTIME_NOW || (time->tv_nsec >= 0 && time->tv_nsec < 1'000'000'000);
  return valid ? kOk : Errno(EINVAL);
}

void SetTime(timespec& time, const std::optional<timespec>& wanted, timespec now) {
  if (wanted) time = wanted->tv_nsec == UTIME_NOW ? now : *wanted;
}

}  // namespace

Attributes VolumeStore::Present(NodeId node, const Inode& inode) {
  Attributes attributes{};
  attributes.st_ino = node;
  attributes.st_mode = inode.mode;
  attributes.st_nlink = inode.links;
  attributes.st_uid = inode.uid;
  attributes.st_gid = inode.gid;
  attributes.st_rdev = inode.device;
  attributes.st_size = S_ISDIR(inode.mode) ? kBlockSize : inode.size;
  attributes.st_blksize = kLeastIoSize;
  // A file with lost chunks must not look sparse, or a copy would fill them in with zeros.
  const bool lost = (inode.flags & Inode::kLostChunks) != 0;
  attributes.st_blocks =
      RoundUp(lost ? inode.size : inode.stored + inode.reserved * kBlockSize, 512) / 512;
  attributes.st_atim = inode.atime;
  attributes.st_mtim = inode.mtime;
  attributes.st_ctim = inode.ctime;
  return attributes;
}

Result<Attributes> VolumeStore::GetAttributes(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  return Present(node, inode);
}

Result<Attributes> VolumeStore::SetAttributes(NodeId node, const AttributeChanges& changes) {
  TRUCE_TRY(volume_->CheckWritable());
  TRUCE_TRY(CheckTime(changes.atime));
  TRUCE_TRY(CheckTime(changes.mtime));
  if (changes.size) {
    TRUCE_TRY(data_.Resize(node, *changes.size, changes.mtime));
    if (!changes.mode && !changes.uid && !changes.gid && !changes.atime) return GetAttributes(node);
  }

  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  const auto is_now = [](const auto& time) { return !time || time->tv_nsec == UTIME_NOW; };
  const bool only_touches = !changes.mode && !changes.uid && !changes.gid &&
                            is_now(changes.atime) && is_now(changes.mtime);
  TRUCE_TRY(only_touches ? CheckCanGrow(*inode) : CheckCanChange(*inode));
  if ((changes.uid || changes.gid) && !S_ISDIR(inode->mode)) {
    // Without the group's execute bit, setgid grants nothing.
    inode->mode &= ~((inode->mode & S_IXGRP) != 0 ? S_ISUID | S_ISGID : S_ISUID);
    if ((inode->flags & Inode::kHasXattrs) != 0) {
      transaction.batch().Delete(Key(Table::kXattr, node, kCapabilities));
    }
  }
  inode->uid = changes.uid.value_or(inode->uid);
  inode->gid = changes.gid.value_or(inode->gid);
  if (changes.mode) {
    if (S_ISLNK(inode->mode)) return Errno(EOPNOTSUPP);
    inode->mode = (inode->mode & S_IFMT) | (*changes.mode & ALLPERMS);
    if (const auto value = GetXattr(node, kAccessAcl); value.error().code() != ENODATA) {
      TRUCE_TRY(value.error());
      TRUCE_TRY_ASSIGN(Acl acl, Acl::Parse(*value));
      acl.SetPermissions(inode->mode);
      transaction.batch().Put(Key(Table::kXattr, node, kAccessAcl), acl.Encode());
    }
  }
  SetTime(inode->atime, changes.atime, transaction.now());
  SetTime(inode->mtime, changes.mtime, transaction.now());
  inode->ctime = transaction.now();
  TRUCE_TRY(transaction.Commit());
  return Present(node, *inode);
}

Errno VolumeStore::NoteAccess(NodeId node) {
  TRUCE_TRY(volume_->CheckWritable());
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  if ((inode->chattr_flags & (FS_NOATIME_FL | FS_IMMUTABLE_FL)) != 0) return Errno(EPERM);
  inode->atime = transaction.now();
  return transaction.Commit();
}

Result<timespec> VolumeStore::BirthTime(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  return inode.birth;
}

Result<std::string> VolumeStore::ReadLink(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  if (!S_ISLNK(inode.mode)) return Errno(EINVAL);
  Result<std::string> target = volume_->index().Get(Key(Table::kTarget, node));
  if (!target.ok()) return Errno(EIO);
  return target;
}

Result<std::string> VolumeStore::GetXattr(NodeId node, std::string_view name) {
  TRUCE_TRY(CheckXattrName(name));
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  if ((inode.flags & Inode::kHasXattrs) == 0) return Errno(ENODATA);
  Result<std::string> value = volume_->index().Get(Key(Table::kXattr, node, name));
  if (value.error().code() == ENOENT) return Errno(ENODATA);
  return value;
}

Errno VolumeStore::SetXattr(NodeId node, std::string_view name, std::string_view value, int flags) {
  TRUCE_TRY(CheckXattrName(name));
  if (value.size() > XATTR_SIZE_MAX) return Errno(E2BIG);
  TRUCE_TRY(maintenance_.Admit(Bytes(std::ssize(value))));
  if (IsAcl(name)) return SetAcl(node, name, value);

  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  TRUCE_TRY(CheckCanChange(*inode));
  if (const Errno old = GetXattr(node, name).error(); old.ok()) {
    if ((flags & XATTR_CREATE) != 0) return Errno(EEXIST);
  } else {
    if (old.code() != ENODATA || (flags & XATTR_REPLACE) != 0) return old;
    // No program could list more names than this.
    TRUCE_TRY_ASSIGN(const std::string names, ListXattrs(node));
    const size_t for_acls = kAccessAcl.size() + kDefaultAcl.size() + 2;
    if (names.size() + name.size() + for_acls >= XATTR_LIST_MAX) return Errno(ENOSPC);
  }
  transaction.batch().Put(Key(Table::kXattr, node, name), std::string(value));
  inode->flags |= Inode::kHasXattrs;
  inode->ctime = transaction.now();
  return transaction.Commit();
}

Result<std::string> VolumeStore::ListXattrs(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  std::string names;
  if ((inode.flags & Inode::kHasXattrs) == 0) return names;
  const std::string prefix = Key(Table::kXattr, node);
  TRUCE_TRY(volume_->index().Scan(prefix, "", [&](std::string_view key, std::string_view) {
    names.append(key.substr(prefix.size())).push_back('\0');
    return true;
  }));
  return names;
}

Errno VolumeStore::RemoveXattr(NodeId node, std::string_view name) {
  TRUCE_TRY(volume_->CheckWritable());
  if (IsAcl(name)) return SetAcl(node, name, "");
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  TRUCE_TRY(CheckCanChange(*inode));
  TRUCE_TRY(GetXattr(node, name).error());
  transaction.batch().Delete(Key(Table::kXattr, node, name));
  inode->ctime = transaction.now();
  return transaction.Commit();
}

Errno VolumeStore::SetAcl(NodeId node, std::string_view name, std::string_view value) {
  TRUCE_TRY_ASSIGN(const Acl acl, Acl::Parse(value));
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  TRUCE_TRY(CheckCanChange(*inode));
  if (S_ISLNK(inode->mode)) return Errno(EOPNOTSUPP);
  const bool is_default = name == kDefaultAcl;
  if (is_default && !S_ISDIR(inode->mode)) return acl.empty() ? kOk : Errno(EACCES);

  if (!is_default && !acl.empty()) inode->mode = (inode->mode & ~ACCESSPERMS) | acl.Permissions();
  if (is_default ? !acl.empty() : acl.IsExtended()) {
    transaction.batch().Put(Key(Table::kXattr, node, name), acl.Encode());
    inode->flags |= Inode::kHasXattrs;
  } else if ((inode->flags & Inode::kHasXattrs) != 0) {
    transaction.batch().Delete(Key(Table::kXattr, node, name));
  }
  inode->ctime = transaction.now();
  return transaction.Commit();
}

Result<uint32_t> VolumeStore::GetFlags(NodeId node) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  return inode.chattr_flags;
}

Errno VolumeStore::SetFlags(NodeId node, uint32_t flags) {
  if ((flags & ~kSupportedFlags) != 0) return Errno(EOPNOTSUPP);
  const auto guard = data_.Lock(node);
  Transaction transaction(*volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(node));
  if (!S_ISREG(inode->mode) && !S_ISDIR(inode->mode)) return Errno(EINVAL);
  inode->chattr_flags = flags;
  inode->ctime = transaction.now();
  return transaction.Commit();
}

Result<Attributes> VolumeStore::Open(NodeId node, Access access) {
  if (access != Access::kRead) TRUCE_TRY(volume_->CheckWritable());
  TRUCE_TRY_ASSIGN(const Inode inode, volume_->inodes().Get(node));
  TRUCE_TRY(CheckRegular(inode.mode));
  if (access == Access::kAppend) TRUCE_TRY(CheckCanGrow(inode));
  if (access == Access::kReadWrite) TRUCE_TRY(CheckCanChange(inode));
  return Present(node, inode);
}

Result<int64_t> VolumeStore::Read(NodeId node, int64_t offset, std::span<const iovec> buffers) {
  return data_.Read(node, offset, buffers);
}

Errno VolumeStore::Write(NodeId node, int64_t offset, std::span<const iovec> buffers,
                         std::optional<WriteTimes> times) {
  const Extent extent{offset, buffers};
  return WriteExtents(node, {&extent, 1}, times);
}

Errno VolumeStore::WriteExtents(NodeId node, std::span<const Extent> extents,
                                std::optional<WriteTimes> times) {
  TRUCE_TRY(volume_->CheckWritable());
  return data_.Write(node, extents, times);
}

Errno VolumeStore::Allocate(NodeId node, int flags, int64_t offset, int64_t length) {
  TRUCE_TRY(volume_->CheckWritable());
  return data_.Allocate(node, flags, offset, length);
}

Result<int64_t> VolumeStore::Seek(NodeId node, int64_t offset, Region region) {
  return data_.Seek(node, offset, region);
}

Errno VolumeStore::Sync(NodeId) { return volume_->Sync(); }

Errno VolumeStore::SyncAll() {
  maintenance_.RunNow();  // So that deleted space is back when `truce sync` returns.
  return volume_->Sync();
}

Result<struct statvfs> VolumeStore::Space(NodeId) {
  TRUCE_TRY_ASSIGN(struct statvfs space, volume_->headroom().Space());
  space.f_namemax = NAME_MAX;
  const uint64_t used = volume_->inode_count();
  const uint64_t fitting = space.f_bavail * space.f_frsize / kBytesPerInode;
  space.f_ffree = space.f_favail =
      std::min(fitting, kMostReportedInodes - used % kMostReportedInodes);
  space.f_files = space.f_ffree + used;
  return space;
}

Bytes VolumeStore::MemoryInUse() const {
  return volume_->index().MemoryInUse() + volume_->inodes().memory() + data_.memory();
}

}  // namespace truce::volume
