#include "fs/space_credit.h"

#include <algorithm>

namespace truce {
namespace {

// For the store's own records, and for writes that have taken credit but are not dirty yet.
constexpr Bytes kMargin = MiB(16);
// Others use the disk too.
constexpr Duration kLifetime = std::chrono::milliseconds(250);

}  // namespace

bool SpaceCredit::Take(Bytes size) {
  size = ToBytes(ToFrames(size) + Frames(1));
  {
    const MutexLock lock(mutex_);
    if (size <= credit_ && SystemClock().Now() < expiry_) {
      credit_ -= size;
      return true;
    }
  }
  if (Renew(size)) return true;
  if (cache_.dirty() == Bytes(0)) return false;
  write_back_();
  return Renew(size);
}

bool SpaceCredit::Renew(Bytes size) {
  // In this order, a write-back in between counts twice rather than not at all.
  const Bytes dirty = cache_.dirty();
  const Result<struct statvfs> space = store_.Space();
  Bytes free = GiB(1024);
  if (space.ok() && space->f_blocks != 0 && space->f_frsize != 0) {
    const uint64_t blocks = std::min<uint64_t>(space->f_bavail, free.count() / space->f_frsize);
    free = Bytes(static_cast<int64_t>(blocks * space->f_frsize));
  }
  const MutexLock lock(mutex_);
  // Half, because a store may write data twice before it lets go of the first copy.
  credit_ = (free - kMargin) / 2 - dirty - size;
  expiry_ = SystemClock().Now() + kLifetime;
  return credit_ >= Bytes(0);
}

}  // namespace truce
