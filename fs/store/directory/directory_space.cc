// The directory store's free space, and who is charged for it.

#include <utility>

#include "fs/store/directory/caller.h"
#include "fs/store/directory/directory_store.h"
#include "fs/store/room.h"

namespace truce {
namespace {

// Set while this thread is inside ChargeTo.
thread_local std::optional<User> charged_user;

}  // namespace

Result<struct statvfs> DirectoryStore::Space(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr handle, tree_.HandleOf(node));
  struct statvfs space {};
  TRUCE_TRY(Errno::Of(fstatvfs(handle->fd.get(), &space)));
  // Nobody should be refused space that a deleted file is about to give back.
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
  Result<struct statvfs> space = Space(asked);
  if (!space.ok()) space = Space(file);
  TRUCE_TRY(space.error());
  const std::optional<Bytes> free = FreeSpace(*space);
  if (!free) return Errno(EOPNOTSUPP);

  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(handle->fd.get(), Freshness::kCached));
  const User owner{status.attributes.st_uid, status.attributes.st_gid};
  return std::min(*free, QuotaLeft(handle->fd.get(), owner).value_or(*free));
}

Errno DirectoryStore::ChargeTo(User user, absl::FunctionRef<Errno()> change) {
  const std::optional<User> outer = std::exchange(charged_user, user);
  const Errno outcome = change();
  charged_user = outer;
  return outcome;
}

// A server checks the ids for permission too, and our capabilities do not reach it.
Errno DirectoryStore::TakeSpace(const Handle& file, absl::FunctionRef<Errno()> call) {
  return charged_user && !IsRemote(file.kind) ? RunAs(*charged_user, call) : call();
}

}  // namespace truce
