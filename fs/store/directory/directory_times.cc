// The directory store's access and birth times.

#include <dirent.h>
#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <array>

#include "fs/store/directory/directory_store.h"

namespace truce {

// Setting the access time would change ctime too. So read at the end of the file, which transfers
// no data, and let the store's filesystem update atime as its mount options say.
Errno DirectoryStore::NoteAccess(NodeId node) {
  TRUCE_TRY(CheckWritable());
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  if (!S_ISREG(file->type) && !S_ISDIR(file->type)) return Errno(EINVAL);
  struct statvfs filesystem {};
  TRUCE_TRY(Errno::Of(fstatvfs(file->fd.get(), &filesystem)));
  const uint64_t off = ST_NOATIME | ST_RDONLY | (S_ISDIR(file->type) ? ST_NODIRATIME : 0);
  if ((filesystem.f_flag & off) != 0) return Errno(EOPNOTSUPP);

  const Fd reader(open(file->Path().c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  TRUCE_TRY(Errno::Of(reader.get()));
  alignas(dirent64) std::array<char, sizeof(dirent64)> bytes;
  if (S_ISDIR(file->type)) return Errno::Of(getdents64(reader.get(), bytes.data(), bytes.size()));
  const off_t end = lseek(reader.get(), 0, SEEK_END);
  TRUCE_TRY(Errno::Of(end));
  return Errno::Of(pread(reader.get(), bytes.data(), 1, RoundUp(end, kStoreAlignment)));
}

Result<timespec> DirectoryStore::BirthTime(NodeId node) {
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(file->fd.get(), Freshness::kCached));
  if (status.birth == 0) return Errno(ENODATA);
  const auto birth = static_cast<int64_t>(status.birth);
  return timespec{birth / 1'000'000'000, birth % 1'000'000'000};
}

}  // namespace truce
