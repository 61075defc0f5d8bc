// The directory store's attributes and data.

#include <linux/fs.h>
#include <linux/limits.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>

#include "fs/store/arguments.h"
#include "fs/store/directory/directory_store.h"
#include "fs/store/file_io.h"

namespace truce {
namespace {

constexpr timespec kUnchanged{.tv_nsec = UTIME_OMIT};
constexpr mode_t kSetIdBits = S_ISUID | S_ISGID;
constexpr const char* kCapabilities = "security.capability";
// The flags that may be changed. Others, such as FS_SYNC_FL and FS_CASEFOLD_FL, would have to
// change how the cache or the kernel treats the file, or need a privilege that the caller may lack.
constexpr uint32_t kChangeableFlags = FS_IMMUTABLE_FL | FS_APPEND_FL | FS_NODUMP_FL |
                                      FS_NOATIME_FL | FS_NOCOW_FL | FS_COMPR_FL | FS_NOCOMP_FL |
                                      FS_TOPDIR_FL | FS_SECRM_FL | FS_UNRM_FL | FS_NOTAIL_FL;

// The answer of a call that fills a buffer, or gives ERANGE if that is too small.
Result<std::string> Fetch(absl::FunctionRef<ssize_t(char*, size_t)> call) {
  std::array<char, 512> small;
  ssize_t got = call(small.data(), small.size());
  if (got >= 0) return std::string(small.data(), got);
  if (errno != ERANGE) return Errno::Last();

  std::string large(XATTR_SIZE_MAX, '\0');
  got = call(large.data(), large.size());
  TRUCE_TRY(Errno::Of(got));
  large.resize(got);
  return large;
}

Errno SetTimes(const Handle& file, timespec atime, timespec mtime) {
  const std::array<timespec, 2> times = {atime, mtime};
  if (file.level != Level::kPath) return Errno::Of(futimens(file.fd.get(), times.data()));
  return Errno::Of(utimensat(AT_FDCWD, file.Path().c_str(), times.data(), 0));
}

Errno SetMode(const Handle& file, mode_t mode) {
  if (file.level != Level::kPath) return Errno::Of(fchmod(file.fd.get(), mode));
  return Errno::Of(chmod(file.Path().c_str(), mode));
}

// Puts back what a write has cleared, unless another process has changed the file's owner or mode
// since `before`. Only the owner and root may, so on another user's file it has no effect.
void RestorePrivileges(int fd, const Attributes& before, const Result<std::string>& capabilities,
                       bool mode_too) {
  struct stat now = {};
  if (fstat(fd, &now) != 0 || now.st_uid != before.st_uid || now.st_gid != before.st_gid ||
      ((now.st_mode ^ before.st_mode) & ~kSetIdBits) != 0) {
    return;
  }
  if (capabilities.ok())
    fsetxattr(fd, kCapabilities, capabilities->data(), capabilities->size(), 0);
  if (mode_too && now.st_mode != before.st_mode) fchmod(fd, before.st_mode & ALLPERMS);
}

// True for a small file that we are sure to be allowed to read, whose open can be deferred. It is
// usually read from the cache and closed again, which needs no descriptor.
bool MayOpenLater(const Attributes& file, uid_t self) {
  return S_ISREG(file.st_mode) && Bytes(file.st_size) <= KiB(256) &&
         ((file.st_uid == self && (file.st_mode & S_IRUSR) != 0) ||
          (self == 0 && (file.st_mode & S_IROTH) != 0));
}

Level LevelFor(Access access) { return access == Access::kRead ? Level::kRead : Level::kReadWrite; }

}  // namespace

Result<Attributes> DirectoryStore::GetAttributes(NodeId node) {
  if (const std::optional<Attributes> unchanged = tree_.AttributesIfUnchanged(node))
    return *unchanged;
  TRUCE_TRY_ASSIGN(const HandlePtr handle, tree_.HandleOf(node));
  return tree_.AttributesOf(node, *handle);
}

Result<Attributes> DirectoryStore::SetAttributes(NodeId node, const AttributeChanges& changes) {
  TRUCE_TRY(Change(node, [&](const Handle& file) {
    if (changes.size) TRUCE_TRY(Resize(node, *changes.size));
    if (changes.uid || changes.gid) {
      const auto modes = tree_.LockModes();
      TRUCE_TRY(Errno::Of(fchownat(file.fd.get(), "", changes.uid.value_or(-1),
                                   changes.gid.value_or(-1), AT_EMPTY_PATH)));
    }
    if (changes.mode) {
      if (S_ISLNK(file.type)) return Errno(EOPNOTSUPP);
      const auto modes = tree_.LockModes();
      // A truncation comes with a mode to clear setuid bits. If we are not the owner, and so may
      // not set it, the truncation itself has cleared them.
      const Errno set = SetMode(file, *changes.mode & ALLPERMS);
      if (!changes.size || set.code() != EPERM) TRUCE_TRY(set);
    }
    if (changes.atime || changes.mtime) {
      return SetTimes(file, changes.atime.value_or(kUnchanged), changes.mtime.value_or(kUnchanged));
    }
    if (!changes.size && !changes.uid && !changes.gid && !changes.mode) {
      // Only ctime is to change. Setting atime to its present value does that.
      TRUCE_TRY_ASSIGN(const Attributes now, tree_.AttributesOf(node, file));
      SetTimes(file, now.st_atim, kUnchanged).Ignore();
    }
    return kOk;
  }));
  return GetAttributes(node);
}

Result<std::string> DirectoryStore::ReadLink(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr link, tree_.HandleOf(node));
  if (!S_ISLNK(link->type)) return Errno(EINVAL);
  std::array<char, PATH_MAX> target;
  const ssize_t size = readlinkat(link->fd.get(), "", target.data(), target.size());
  TRUCE_TRY(Errno::Of(size));
  return std::string(target.data(), size);
}

Result<std::string> DirectoryStore::GetXattr(NodeId node, std::string_view name) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  const std::string key(name);
  Result<std::string> value = Fetch([&](char* out, size_t size) {
    return file->level != Level::kPath ? fgetxattr(file->fd.get(), key.c_str(), out, size)
                                       : getxattr(file->Path().c_str(), key.c_str(), out, size);
  });
  // Report "no ACL" if the store has no ACL support. The kernel reads the ACL to check access, and
  // denies access on any error but ENODATA.
  if (value.error().code() == EOPNOTSUPP && name.starts_with("system.posix_acl_"))
    return Errno(ENODATA);
  return value;
}

Errno DirectoryStore::SetXattr(NodeId node, std::string_view name, std::string_view value,
                               int flags) {
  return Change(node, [&](const Handle& file) {
    const auto modes = tree_.LockModes();
    return TakeSpace(file, [&] {
      return Errno::Of(setxattr(file.Path().c_str(), std::string(name).c_str(), value.data(),
                                value.size(), flags));
    });
  });
}

Result<std::string> DirectoryStore::ListXattrs(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  return Fetch([&](char* out, size_t size) { return listxattr(file->Path().c_str(), out, size); });
}

Errno DirectoryStore::RemoveXattr(NodeId node, std::string_view name) {
  return Change(node, [&](const Handle& file) {
    return Errno::Of(removexattr(file.Path().c_str(), std::string(name).c_str()));
  });
}

Result<uint32_t> DirectoryStore::GetFlags(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node, Level::kRead));
  uint32_t flags = 0;
  TRUCE_TRY(Errno::Of(ioctl(file->fd.get(), FS_IOC_GETFLAGS, &flags)));
  return flags;
}

Errno DirectoryStore::SetFlags(NodeId node, uint32_t flags) {
  return Change(node, [&](const Handle&) {
    TRUCE_TRY_ASSIGN(const uint32_t before, GetFlags(node));
    if (((before ^ flags) & ~kChangeableFlags) != 0) return Errno(EOPNOTSUPP);
    TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node, Level::kRead));
    return Errno::Of(ioctl(file->fd.get(), FS_IOC_SETFLAGS, &flags));
  });
}

Result<Attributes> DirectoryStore::Open(NodeId node, Access access) {
  if (access != Access::kRead) TRUCE_TRY(CheckWritable());
  if (const auto seen = access == Access::kRead ? tree_.AttributesIfUnchanged(node) : std::nullopt;
      seen && MayOpenLater(*seen, user_)) {
    tree_.handles().NoteOpen(node);
    return *seen;
  }
  TRUCE_TRY_ASSIGN(HandlePtr file, FileOf(node, Level::kPath));
  if (!shared_) TRUCE_TRY(CheckNames(node, file));
  if (shared_ || file->level < LevelFor(access)) {
    Result<HandlePtr> opened = tree_.Reopen(node, *file, LevelFor(access));
    // An append-only file is reopened for each write, so only check here that this is allowed.
    if (access == Access::kAppend && opened.error().code() == EPERM) {
      TRUCE_TRY(tree_.OpenPrivate(*file, Level::kReadWrite, O_APPEND).error());
      opened = tree_.Reopen(node, *file, Level::kRead);
    }
    TRUCE_TRY_ASSIGN(file, std::move(opened));
  }
  TRUCE_TRY_ASSIGN(const FileStatus status, tree_.Examine(node, *file));
  // Check the chattr flags, which may have been set since the cached handle was opened.
  if ((status.immutable && access != Access::kRead) ||
      (status.append_only && access == Access::kReadWrite)) {
    return Errno(EPERM);
  }
  tree_.handles().NoteOpen(node);
  tree_.handles().Put(node, std::move(file));
  return status.attributes;
}

void DirectoryStore::Close(NodeId node) {
  tree_.handles().NoteClose(node);
  if (shared_) tree_.handles().Release(node);
}

Result<int64_t> DirectoryStore::Read(NodeId node, int64_t offset, std::span<const iovec> buffers) {
  TRUCE_TRY(CheckRange(offset, 0));
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kRead));
  return ReadFile(*file, offset, buffers);
}

Errno DirectoryStore::Write(NodeId node, int64_t offset, std::span<const iovec> buffers,
                            std::optional<WriteTimes> times) {
  const Extent extent{offset, buffers};
  return WriteExtents(node, {&extent, 1}, times);
}

Errno DirectoryStore::WriteExtents(NodeId node, std::span<const Extent> extents,
                                   std::optional<WriteTimes> times) {
  TRUCE_TRY(CheckWritable());
  for (const auto& [offset, buffers] : extents) TRUCE_TRY(CheckRange(offset, SizeOf(buffers)));
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kPath));
  TRUCE_TRY_ASSIGN(const std::shared_ptr<WriteMask> mask, tree_.nodes().MakeMask(node));
  const MutexLock lock(mask->changing());
  TRUCE_TRY_ASSIGN(const FileStatus before, tree_.Examine(node, *file));
  if (before.immutable) return Errno(EPERM);
  if (before.append_only) return WriteAppendOnly(*file, before.attributes.st_size, extents);
  Attributes wanted = before.attributes;
  if (times) wanted.st_mtim = times->mtime;

  mask->Begin({wanted.st_mtim, times ? times->ctime : wanted.st_ctim});
  const Errno written = WriteBack(node, extents, wanted);
  if (const Result<FileStatus> after = StatusOf(file->fd.get(), Freshness::kCached); after.ok()) {
    mask->End(after->attributes.st_ctim);
    tree_.shown_ctimes().Record(wanted.st_ino, after->attributes.st_ctim,
                                times ? times->ctime : wanted.st_ctim);
  } else {
    mask->Clear();
  }
  return written;
}

Errno DirectoryStore::Allocate(NodeId node, int flags, int64_t offset, int64_t length) {
  return Change(node, [&](const Handle&) {
    TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kReadWrite));
    TRUCE_TRY(TakeSpace(
        *file, [&] { return Errno::Of(fallocate(file->fd.get(), flags, offset, length)); }));
    return DropFromKernelCache(file,
                               Bytes(2 * kStoreAlignment));  // Partial end pages get cached.
  });
}

Result<int64_t> DirectoryStore::Seek(NodeId node, int64_t offset, Region region) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kRead));
  const off_t found =
      lseek(file->fd.get(), offset, region == Region::kData ? SEEK_DATA : SEEK_HOLE);
  TRUCE_TRY(Errno::Of(found));
  return found;
}

Errno DirectoryStore::Sync(NodeId node) {
  TRUCE_TRY_ASSIGN(HandlePtr file, tree_.HandleOf(node));
  if (!S_ISREG(file->type) && !S_ISDIR(file->type)) return SyncAll();
  TRUCE_TRY_ASSIGN(file, tree_.HandleOf(node, Level::kRead));
  TRUCE_TRY(Errno::Of(fsync(file->fd.get())));
  return FinishWrites(file->id);
}

Errno DirectoryStore::SyncData(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kRead));
  TRUCE_TRY(Errno::Of(fdatasync(file->fd.get())));
  return FinishWrites(file->id);
}

Errno DirectoryStore::SyncAll() {
  if (read_only_) return kOk;
  Errno result = flush_behind_.FinishAll();
  tree_.handles().FinishErasing();
  if (const Errno dropped = drop_behind_.FinishAll(); result.ok()) result = dropped;
  for (const NodeId top : tree_.Filesystems()) {
    const Result<HandlePtr> handle = tree_.HandleOf(top, Level::kRead);
    if (!handle.ok() && top != kRootNode) continue;  // Unmounted since, which synced it.
    const Errno synced = handle.ok() ? Errno::Of(syncfs((*handle)->fd.get())) : handle.error();
    if (!synced.ok() && (result.ok() || SyncCanBeRetried(result))) result = synced;
  }
  return result;
}

// These mean that the file could not be opened. A network filesystem's fsync can give ESTALE too,
// but there each write has been synced already.
bool DirectoryStore::SyncCanBeRetried(Errno error) const {
  return error.code() == EMFILE || error.code() == ENFILE || error.code() == ESTALE;
}

Bytes DirectoryStore::MemoryInUse() const { return tree_.memory() + drop_behind_.cached(); }

Result<HandlePtr> DirectoryStore::FileOf(NodeId node, Level level) {
  TRUCE_TRY_ASSIGN(HandlePtr file, tree_.HandleOf(node));
  TRUCE_TRY(CheckRegular(file->type));
  if (file->level >= level) return file;
  return tree_.Reopen(node, *file, level);
}

Errno DirectoryStore::Change(NodeId node, absl::FunctionRef<Errno(const Handle&)> change) {
  TRUCE_TRY(CheckWritable());
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  if (!S_ISREG(file->type)) return change(*file);
  TRUCE_TRY_ASSIGN(const std::shared_ptr<WriteMask> mask, tree_.nodes().MakeMask(node));
  const MutexLock lock(mask->changing());
  TRUCE_TRY(change(*file));
  mask->Clear();
  tree_.shown_ctimes().Erase(tree_.InodeNumber(file->id.device, file->id.inode));
  return kOk;
}

Errno DirectoryStore::Resize(NodeId node, int64_t size) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kReadWrite));
  // Some filesystems check the immutable flag only at open, and our handle may predate the flag.
  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(file->fd.get(), Freshness::kCached));
  if (status.immutable) return Errno(EPERM);
  TRUCE_TRY(Errno::Of(ftruncate(file->fd.get(), size)));
  // Truncation zeroes the rest of the last page in the kernel's cache, so drop that page.
  return DropFromKernelCache(file, Bytes(size % kStoreAlignment == 0 ? 0 : kStoreAlignment));
}

// Writing clears a file's capabilities and, without CAP_FSETID, its setuid bits. The program's
// own write has already cleared them, so any that are set now were set later. Restore them after
// the write.
Errno DirectoryStore::WriteBack(NodeId node, std::span<const Extent> extents,
                                const Attributes& wanted) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, FileOf(node, Level::kReadWrite));
  const int fd = file->fd.get();
  const Result<std::string> capabilities =
      Fetch([fd](char* out, size_t size) { return fgetxattr(fd, kCapabilities, out, size); });

  Bytes cached;
  Errno result = TakeSpace(*file, [&] { return WriteFileExtents(*file, extents, cached); });
  if (const Errno dropped = DropFromKernelCache(file, cached); result.ok()) result = dropped;
  for (const Extent& extent : extents) PaceFlushes(file, Bytes(SizeOf(extent.buffers)));

  if (capabilities.ok() || (wanted.st_mode & kSetIdBits) != 0) {
    RestorePrivileges(fd, wanted, capabilities, /*mode_too=*/!shared_);
  }
  SetTimes(*file, kUnchanged, wanted.st_mtim).Ignore();
  return result;
}

// Nobody can set the times of an append-only file, so it keeps those of this write.
Errno DirectoryStore::WriteAppendOnly(const Handle& file, int64_t size,
                                      std::span<const Extent> extents) {
  if (extents.size() != 1 || extents.front().offset != size) return Errno(EPERM);
  TRUCE_TRY_ASSIGN(const HandlePtr own, tree_.OpenPrivate(file, Level::kReadWrite, O_APPEND));
  Bytes cached;
  const Errno written = TakeSpace(file, [&] { return WriteFileExtents(*own, extents, cached); });
  const Errno dropped = DropFromKernelCache(own, cached);
  return written.ok() ? dropped : written;
}

Errno DirectoryStore::DropFromKernelCache(const HandlePtr& file, Bytes cached) {
  if (IsRemote(file->kind)) {
    // A network client may buffer even direct writes, and syncfs does not reach every kind
    // of server.
    TRUCE_TRY(Errno::Of(fdatasync(file->fd.get())));
    DropCached(*file);
  } else if (file->kind != FilesystemKind::kMemory && cached > Bytes(0)) {
    drop_behind_.Add(file, cached);
  }
  return kOk;
}

void DirectoryStore::PaceFlushes(const HandlePtr& file, Bytes written) {
  if (IsRemote(file->kind) || file->kind == FilesystemKind::kMemory) return;
  if (flush_pace_.DueAfter(written)) flush_behind_.Add(file, Bytes(0));
}

Errno DirectoryStore::FinishWrites(const FileId& file) {
  TRUCE_TRY(flush_behind_.Finish(file));
  return drop_behind_.Finish(file);
}

}  // namespace truce
