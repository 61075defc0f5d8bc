#include "fs/store/room.h"

#include <sys/quota.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <limits>

namespace truce {
namespace {

// Larger figures are cut to this, so that sums of them cannot overflow.
constexpr uint64_t kPlentyOfRoom = uint64_t{1} << 56;
constexpr uint64_t kQuotaBlockSize = 1024;

uint64_t BytesIn(uint64_t blocks, uint64_t block_size) {
  return std::min(blocks, kPlentyOfRoom / block_size) * block_size;
}

}  // namespace

std::optional<Bytes> FreeSpace(const struct statvfs& space) {
  if (space.f_blocks == 0 || space.f_frsize == 0) return std::nullopt;
  return Bytes(static_cast<int64_t>(BytesIn(space.f_bavail, space.f_frsize)));
}

std::optional<Bytes> QuotaLeft(int fd, User owner) {
  std::optional<Bytes> least;
  for (const auto& [type, id] : {std::pair(USRQUOTA, owner.uid), std::pair(GRPQUOTA, owner.gid)}) {
    dqblk quota{};
    const auto command = QCMD(static_cast<unsigned>(Q_GETQUOTA), type);
    if (syscall(SYS_quotactl_fd, fd, command, id, &quota) != 0) continue;
    for (const uint64_t blocks : {quota.dqb_bsoftlimit, quota.dqb_bhardlimit}) {
      if (blocks == 0) continue;
      const uint64_t limit = BytesIn(blocks, kQuotaBlockSize);
      const Bytes left(static_cast<int64_t>(limit - std::min(limit, quota.dqb_curspace)));
      least = std::min(least.value_or(left), left);
    }
  }
  return least;
}

int64_t FileSizeLimit() {
  rlimit limit{.rlim_cur = RLIM_INFINITY};
  getrlimit(RLIMIT_FSIZE, &limit);
  return static_cast<int64_t>(
      std::min<rlim_t>(limit.rlim_cur, std::numeric_limits<int64_t>::max()));
}

}  // namespace truce
