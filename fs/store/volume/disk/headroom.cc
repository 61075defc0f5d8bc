#include "fs/store/volume/disk/headroom.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "fs/store/room.h"

namespace truce::volume {
namespace {

constexpr Bytes kReserve = MiB(4);
constexpr Bytes kLeastMargin = MiB(4);
constexpr Bytes kLargestCompaction = MiB(256);
// For the filesystem's own records of a write.
constexpr Bytes kSlack = KiB(512);

}  // namespace

Headroom::Headroom(const VolumeDirectory& directory, bool read_only)
    : allocated_path_(directory.allocated()),
      directory_(open(directory.path().c_str(), O_PATH | O_CLOEXEC)) {
  if (read_only) return;
  reserve_.Reset(
      open(directory.reserve().c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
  struct stat status {};
  reserved_ = fstat(reserve_.get(), &status) == 0 && Bytes(status.st_blocks * 512) >= kReserve;
}

Errno Headroom::Admit(Bytes more) {
  TRUCE_TRY_ASSIGN(const struct statvfs space, Space());
  if (const auto free = FreeSpace(space); free && *free <= more) return Errno(ENOSPC);
  if (reserved_) return kOk;

  const MutexLock lock(mutex_);
  // If the filesystem has no fallocate, we rely on the margin alone.
  if (fallocate(reserve_.get(), 0, 0, kReserve.count()) != 0 &&
      (errno == ENOSPC || errno == EDQUOT)) {
    return Errno(ENOSPC);
  }
  reserved_ = true;
  return kOk;
}

Errno Headroom::AdmitInPlace(Bytes size, Bytes promised) {
  if (promised > Bytes(0)) {
    const MutexLock lock(mutex_);
    TRUCE_TRY(Hold(std::max(held_.load() - promised, Bytes(0))));
  }
  if (size <= promised) return kOk;
  MakeRoom(size);
  struct statvfs space {};
  TRUCE_TRY(Errno::Of(fstatvfs(directory_.get(), &space)));
  const std::optional<Bytes> room = RoomOnDisk(space);
  return room && *room < size + kSlack ? Errno(ENOSPC) : kOk;
}

void Headroom::MakeRoom(Bytes needed) {
  struct statvfs space {};
  if (fstatvfs(directory_.get(), &space) != 0) return;
  if (const auto room = RoomOnDisk(space); !room || *room >= needed + kSlack) return;

  const MutexLock lock(mutex_);
  if (!reserve_.valid() || lseek(reserve_.get(), 0, SEEK_END) == 0) return;
  reserved_ = false;
  // A journaling filesystem hands freed blocks out only after a commit.
  if (ftruncate(reserve_.get(), 0) == 0) fsync(reserve_.get());
}

void Headroom::RestorePromises(Bytes promised) {
  const MutexLock lock(mutex_);
  promised_ = promised;
  struct stat status {};
  if (stat(allocated_path_.c_str(), &status) == 0) {
    // If the volume was copied, this file may be sparse, and then holds no space.
    held_ = Bytes(status.st_blocks * 512 >= status.st_size ? status.st_size : 0);
  }
  Hold(promised).Ignore();  // KeptBack covers what cannot be held.
}

Errno Headroom::Promise(Bytes more) {
  TRUCE_TRY(Admit(more));
  const MutexLock lock(mutex_);
  const Errno held = Hold(promised_.load() + more);
  if (!held.ok() && held.code() != EOPNOTSUPP) return held.code() == EFBIG ? Errno(ENOSPC) : held;
  promised_ = promised_.load() + more;
  return kOk;
}

void Headroom::EndPromise(Bytes less) {
  const MutexLock lock(mutex_);
  promised_ = std::max(promised_.load() - less, Bytes(0));
}

void Headroom::ReleaseSurplus() {
  const MutexLock lock(mutex_);
  if (held_.load() > promised_.load()) Hold(promised_).Ignore();
}

Errno Headroom::Hold(Bytes size) {
  const Bytes held = held_;
  if (size == held) return kOk;
  const Fd file(open(allocated_path_.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
  TRUCE_TRY(Errno::Of(file.get()));
  if (size < held) {
    TRUCE_TRY(Errno::Of(ftruncate(file.get(), size.count())));
  } else if (fallocate(file.get(), 0, held.count(), (size - held).count()) != 0) {
    const Errno refused = Errno::Last();
    Errno::Of(ftruncate(file.get(), held.count())).Ignore();  // A part may have been allocated.
    return refused;
  }
  held_ = size;
  return kOk;
}

Result<struct statvfs> Headroom::Space() const {
  struct statvfs space {};
  TRUCE_TRY(Errno::Of(fstatvfs(directory_.get(), &space)));
  if (const std::optional<Bytes> room = RoomOnDisk(space)) {
    space.f_bavail = std::max(*room - KeptBack(), Bytes(0)).count() / space.f_frsize;
  }
  return space;
}

std::optional<Bytes> Headroom::RoomOnDisk(const struct statvfs& space) const {
  const std::optional<Bytes> free = FreeSpace(space);
  if (!free) return std::nullopt;
  return std::min(*free, QuotaLeft(directory_.get(), {geteuid(), getegid()}).value_or(*free));
}

Bytes Headroom::KeptBack() const {
  return kLeastMargin + std::min(index_size_.load(), kLargestCompaction) +
         (reserved_ ? Bytes(0) : kReserve) + std::max(promised_.load() - held_.load(), Bytes(0));
}

}  // namespace truce::volume
