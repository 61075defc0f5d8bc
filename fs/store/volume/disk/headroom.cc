#include "fs/store/volume/disk/headroom.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

namespace truce::volume {
namespace {

constexpr Bytes kReserve = MiB(4);
constexpr Bytes kLeastMargin = MiB(4);
constexpr Bytes kLargestCompaction = MiB(256);
// For the filesystem's own records of a write.
constexpr Bytes kSlack = KiB(512);

Bytes Available(const struct statvfs& space) {
  return Bytes(static_cast<int64_t>(space.f_bavail * space.f_frsize));
}

}  // namespace

Headroom::Headroom(const std::filesystem::path& reserve, bool read_only)
    : directory_(open(reserve.parent_path().c_str(), O_PATH | O_CLOEXEC)) {
  if (read_only) return;
  reserve_.Reset(open(reserve.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
  struct stat status {};
  reserved_ = fstat(reserve_.get(), &status) == 0 && Bytes(status.st_blocks * 512) >= kReserve;
}

Errno Headroom::Admit(Bytes more) {
  TRUCE_TRY_ASSIGN(const struct statvfs space, Space());
  // Some filesystems, such as ramfs, give no figures.
  if (space.f_blocks != 0 && Available(space) <= more) return Errno(ENOSPC);
  if (reserved_) return kOk;

  const MutexLock lock(mutex_);
  // Where nothing can be allocated ahead, the margin has to do.
  if (fallocate(reserve_.get(), 0, 0, kReserve.count()) != 0 && errno == ENOSPC) {
    return Errno(ENOSPC);
  }
  reserved_ = true;
  return kOk;
}

void Headroom::MakeRoom(Bytes needed) {
  struct statvfs space {};
  if (fstatvfs(directory_.get(), &space) != 0 || space.f_blocks == 0) return;
  if (Available(space) >= needed + kSlack) return;

  const MutexLock lock(mutex_);
  if (!reserve_.valid() || lseek(reserve_.get(), 0, SEEK_END) == 0) return;
  reserved_ = false;
  // A journaling filesystem hands freed blocks out only after a commit.
  if (ftruncate(reserve_.get(), 0) == 0) fsync(reserve_.get());
}

Result<struct statvfs> Headroom::Space() const {
  struct statvfs space {};
  TRUCE_TRY(Errno::Of(fstatvfs(directory_.get(), &space)));
  const fsblkcnt_t kept = KeptBack().count() / std::max<fsblkcnt_t>(space.f_frsize, 1);
  space.f_bavail -= std::min(space.f_bavail, kept);
  return space;
}

Bytes Headroom::KeptBack() const {
  return kLeastMargin + std::min(index_size_.load(), kLargestCompaction) +
         (reserved_ ? Bytes(0) : kReserve);
}

}  // namespace truce::volume
