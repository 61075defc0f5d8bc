#include "fs/space_credit.h"

namespace truce {
namespace {

// For the store's own records, and for writes that have taken credit but are not dirty yet.
constexpr Bytes kMargin = MiB(16);
// How long an answer from the store is trusted. Other processes use the disk too.
constexpr Duration kLifetime = std::chrono::milliseconds(250);

}  // namespace

bool SpaceCredit::Take(NodeId file, Account& account, ByteRange range) {
  if (suspended_ || range.end > largest_file_) return false;
  const Bytes size = ToBytes(ToFrames(Bytes(range.end - range.begin)) + Frames(1));
  const Bytes before(taken_.fetch_add(size.count()));
  {
    const MutexLock lock(account.mutex_);
    if (before + size <= account.limit_ && SystemClock().Now() < account.expiry_) return true;
  }
  if (before + size <= Renew(file, account, before)) return true;
  if (cache_.dirty() == Bytes(0)) return false;
  write_back_();
  return before + size <= Renew(file, account, before);
}

Bytes SpaceCredit::Renew(NodeId file, Account& account, Bytes taken_before) {
  // Read the dirty size first, so that a concurrent write-back is counted twice rather than missed.
  const Bytes dirty = cache_.dirty();
  const Result<Bytes> room = store_.RoomFor(file);
  // Half, because a store may write data twice before it lets go of the first copy.
  const Bytes limit = taken_before + ((room.ok() ? *room : GiB(1024)) - kMargin) / 2 - dirty;
  const MutexLock lock(account.mutex_);
  account.limit_ = limit;
  account.expiry_ = SystemClock().Now() + kLifetime;
  return limit;
}

}  // namespace truce
