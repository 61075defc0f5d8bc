// What the directory store offers a mount whose files other processes change too.

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "fs/store/directory/directory_store.h"

namespace truce {

Errno DirectoryStore::WithLocalDirectory(NodeId directory, absl::FunctionRef<void(int)> use) {
  TRUCE_TRY_ASSIGN(const HandlePtr handle, tree_.HandleOf(directory));
  if (!S_ISDIR(handle->type)) return Errno(ENOTDIR);
  if (IsRemote(handle->kind)) return Errno(EREMOTE);
  use(handle->fd.get());
  return kOk;
}

Errno DirectoryStore::WithLocalFile(NodeId file, absl::FunctionRef<void(int)> use) {
  TRUCE_TRY_ASSIGN(const HandlePtr handle, FileOf(file, Level::kRead));
  if (IsRemote(handle->kind)) return Errno(EREMOTE);
  use(handle->fd.get());
  return kOk;
}

Result<int64_t> DirectoryStore::Append(NodeId node, std::span<const iovec> buffers) {
  TRUCE_TRY(CheckWritable());
  Result<HandlePtr> opened = FileOf(node, Level::kReadWrite);
  if (opened.error().code() == EPERM) {  // The file may be append-only.
    TRUCE_TRY_ASSIGN(const HandlePtr path, FileOf(node, Level::kPath));
    opened = tree_.OpenPrivate(*path, Level::kReadWrite, O_APPEND);
  }
  TRUCE_TRY_ASSIGN(const HandlePtr file, std::move(opened));
  const int fd = file->fd.get();
  const int count = static_cast<int>(std::min<size_t>(buffers.size(), IOV_MAX));
  ssize_t written = 0;
  TRUCE_TRY(Change(node, [&](const Handle& /*file*/) {
    const int flags = fcntl(fd, F_GETFL);
    TRUCE_TRY(Errno::Of(fcntl(fd, F_SETFL, flags & ~O_DIRECT)));
    const Errno outcome = TakeSpace(*file, [&] {
      written = TEMP_FAILURE_RETRY(pwritev2(fd, buffers.data(), count, 0, RWF_APPEND));
      return Errno::Of(written);
    });
    fcntl(fd, F_SETFL, flags);
    return outcome;
  }));
  // The bytes are in the file even if this fails, and the next Sync reports the failure.
  DropFromKernelCache(file, Bytes(RoundUp(written, kStoreAlignment) + kStoreAlignment)).Ignore();
  return written;
}

Errno DirectoryStore::CheckNames(NodeId node, const HandlePtr& file) {
  TRUCE_TRY_ASSIGN(const NodeTable::Location location, tree_.nodes().LocationOf(node));
  Errno outcome;
  for (const Place& place : location.places) {
    const Result<HandlePtr> parent = tree_.HandleOf(place.parent);
    const auto guard = tree_.LockName(place);
    if (!tree_.nodes().HasName(node, place)) continue;
    const Result<FileStatus> found =
        parent.ok() ? StatusOf((*parent)->fd.get(), Freshness::kCached, place.name.c_str())
                    : parent.error();
    if (found.ok() ? found->attributes.st_ino == file->id.inode : found.error() != Errno(ESTALE)) {
      continue;
    }
    tree_.NoteRemoved({{node}, file}, place);
    outcome = Errno(ESTALE);
  }
  return outcome;
}

}  // namespace truce
