#include "fs/store/handle.h"

#include <linux/magic.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <algorithm>

#include "fs/store/export_handle.h"

namespace truce {
namespace {

timespec ToTimespec(const statx_timestamp& time) { return {time.tv_sec, time.tv_nsec}; }

}  // namespace

FilesystemKind FilesystemKindOf(int fd) {
  struct statfs filesystem {};
  if (fstatfs(fd, &filesystem) != 0) return FilesystemKind::kOther;
  switch (static_cast<uint32_t>(filesystem.f_type)) {
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
      return FilesystemKind::kJournaled;
    case TMPFS_MAGIC:
    case RAMFS_MAGIC:
      return FilesystemKind::kMemory;
    case NFS_SUPER_MAGIC:
      return FilesystemKind::kNfs;
    case CEPH_SUPER_MAGIC:
    case CIFS_SUPER_MAGIC:
    case FUSE_SUPER_MAGIC:
    case SMB2_SUPER_MAGIC:
    case V9FS_MAGIC:
      return FilesystemKind::kRemote;
    default:
      return FilesystemKind::kOther;
  }
}

std::string Handle::Path() const { return "/proc/self/fd/" + std::to_string(fd.get()); }

Result<FileStatus> StatusOf(int fd, Freshness freshness, const char* name) {
  const int sync = freshness == Freshness::kFromServer ? AT_STATX_FORCE_SYNC : 0;
  struct statx found {};
  constexpr int kItself = AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;
  if (statx(fd, name, kItself | sync, STATX_BASIC_STATS | STATX_BTIME, &found) != 0) {
    return errno == ENOENT ? Errno(ESTALE) : Errno::Last();
  }
  FileStatus status;
  Attributes& out = status.attributes;
  out.st_dev = makedev(found.stx_dev_major, found.stx_dev_minor);
  out.st_ino = found.stx_ino;
  out.st_mode = found.stx_mode;
  out.st_nlink = found.stx_nlink;
  out.st_uid = found.stx_uid;
  out.st_gid = found.stx_gid;
  out.st_rdev = makedev(found.stx_rdev_major, found.stx_rdev_minor);
  out.st_size = static_cast<off_t>(found.stx_size);
  out.st_blksize = std::max<blksize_t>(found.stx_blksize, kLeastIoSize);
  out.st_blocks = static_cast<blkcnt_t>(found.stx_blocks);
  out.st_atim = ToTimespec(found.stx_atime);
  out.st_mtim = ToTimespec(found.stx_mtime);
  out.st_ctim = ToTimespec(found.stx_ctime);
  status.immutable = (found.stx_attributes & STATX_ATTR_IMMUTABLE) != 0;
  status.append_only = (found.stx_attributes & STATX_ATTR_APPEND) != 0;
  if ((found.stx_mask & STATX_BTIME) != 0) {
    status.birth =
        static_cast<uint64_t>(found.stx_btime.tv_sec) * 1'000'000'000 + found.stx_btime.tv_nsec;
  }
  return status;
}

FileId Identify(int fd, const FileStatus& status, FilesystemKind kind) {
  constexpr uint64_t kOpaque = uint64_t{1} << 63;
  FileId id{status.attributes.st_dev, status.attributes.st_ino};
  // Use only the inode number on these filesystems. Their file handles last only while the kernel
  // caches the inode, and their birth times can be set.
  if (kind == FilesystemKind::kRemote) return {id.device, id.inode, kOpaque};

  if (const std::optional<ExportHandle> exported = ExportHandle::Of(fd)) {
    const std::optional<uint32_t> generation = exported->GenerationOf(id.inode);
    id.generation = generation ? *generation : exported->Hash() | kOpaque;
  } else {
    // Use the birth time instead, except where it may change: overlayfs resets it at the
    // first write.
    id.generation = (kind != FilesystemKind::kOther ? status.birth : 0) | kOpaque;
  }
  return id;
}

}  // namespace truce
