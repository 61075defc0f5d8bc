// The directory store's free space, and who is charged for it.

#include <absl/strings/numbers.h>
#include <fmt/format.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>

#include <algorithm>
#include <utility>

#include "base/fd.h"
#include "fs/store/directory/caller.h"
#include "fs/store/directory/directory_store.h"
#include "fs/store/room.h"

namespace truce {
namespace {

// Set while this thread is inside ChargeTo.
thread_local std::optional<User> charged_user;

// btrfs goes on reporting written data as free space until its next commit, up to 30 s later. This
// is how much of that there is. Zero on other filesystems.
Bytes UncommittedData(int fd) {
  struct statfs filesystem {};
  btrfs_ioctl_fs_info_args info{};
  if (fstatfs(fd, &filesystem) != 0 || filesystem.f_type != BTRFS_SUPER_MAGIC ||
      ioctl(fd, BTRFS_IOC_FS_INFO, &info) != 0) {
    return Bytes(0);
  }
  std::string uuid;
  for (int i = 0; i < BTRFS_FSID_SIZE; ++i) {
    uuid += fmt::format("{}{:02x}", i == 4 || i == 6 || i == 8 || i == 10 ? "-" : "", info.fsid[i]);
  }
  Bytes total;
  // Read the counters in the order in which data moves through them, so that none is missed.
  for (const char* counter : {"bytes_may_use", "bytes_reserved"}) {
    const std::string path = fmt::format("/sys/fs/btrfs/{}/allocation/data/{}", uuid, counter);
    int64_t bytes = 0;
    if (absl::SimpleAtoi(ReadWholeFile(path).value_or(""), &bytes)) total += Bytes(bytes);
  }
  return total;
}

}  // namespace

Result<struct statvfs> DirectoryStore::Space(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr handle, tree_.HandleOf(node));
  struct statvfs space {};
  TRUCE_TRY(Errno::Of(fstatvfs(handle->fd.get(), &space)));
  // If space is short, wait for deleted files to give theirs back before reporting it.
  if (FreeSpace(space).value_or(GiB(1)) < GiB(1)) {
    tree_.handles().FinishErasing();
    TRUCE_TRY(Errno::Of(fstatvfs(handle->fd.get(), &space)));
  }
  return space;
}

Result<Bytes> DirectoryStore::RoomFor(NodeId file) {
  TRUCE_TRY_ASSIGN(const HandlePtr handle, tree_.HandleOf(file));
  // A project's quota shows only in the figures of its directories.
  TRUCE_TRY_ASSIGN(const NodeTable::Location location, tree_.nodes().LocationOf(file));
  NodeId asked = file;
  if (!location.places.empty()) {
    const Result<HandlePtr> parent = tree_.HandleOf(location.places.back().parent);
    if (parent.ok() && (*parent)->id.device == handle->id.device)
      asked = location.places.back().parent;
  }
  Bytes uncommitted;
  if (handle->kind == FilesystemKind::kOther) {
    const Result<HandlePtr> opened = tree_.HandleOf(file, Level::kRead);
    if (opened.ok()) uncommitted = UncommittedData((*opened)->fd.get());
  }
  Result<struct statvfs> space = Space(asked);
  if (!space.ok()) space = Space(file);
  TRUCE_TRY(space.error());
  const std::optional<Bytes> free = FreeSpace(*space);
  if (!free) return Errno(EOPNOTSUPP);

  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(handle->fd.get(), Freshness::kCached));
  const User owner{status.attributes.st_uid, status.attributes.st_gid};
  const Bytes room = std::max(*free - uncommitted, Bytes(0));
  return std::min(room, QuotaLeft(handle->fd.get(), owner).value_or(room));
}

Errno DirectoryStore::ChargeTo(User user, absl::FunctionRef<Errno()> change) {
  const std::optional<User> outer = std::exchange(charged_user, user);
  const Errno outcome = change();
  charged_user = outer;
  return outcome;
}

// On a network filesystem we keep our own ids. The server would check the user's permissions, and
// our capabilities do not apply there.
Errno DirectoryStore::TakeSpace(const Handle& file, absl::FunctionRef<Errno()> call) {
  return charged_user && !IsRemote(file.kind) ? RunAs(*charged_user, call) : call();
}

}  // namespace truce
