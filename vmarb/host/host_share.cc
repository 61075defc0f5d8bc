#include "vmarb/host/host_share.h"

#include <algorithm>

namespace truce {

HostShare DivideScope(Frames limit, const MemoryUse& use, const DaemonMemory& own,
                      std::span<const DaemonMemory> peers) {
  HostShare share = {.limit = limit, .kernel = use.kernel};
  DaemonMemory daemons = own;
  for (const DaemonMemory& peer : peers) {
    daemons.anonymous += peer.anonymous;
    daemons.kernel_copies += peer.kernel_copies;
    share.other_daemons += peer.total();
  }
  // Mapped pages of files on a Truce mount are already counted in its cache. The kernel does not
  // break mapped pages down by filesystem, so bound the others by the page cache that is not
  // Truce's.
  const Frames mapped_elsewhere = std::min(use.mapped, use.page_cache - daemons.kernel_copies);
  share.programs = std::max(use.anonymous - daemons.anonymous, Frames(0)) +
                   std::max(mapped_elsewhere, Frames(0));

  const Frames left = limit - share.programs - share.kernel;
  // The reserve gives programs room to grow while the cache shrinks, and holds the page cache of
  // other filesystems. When little is left, files get half of it.
  const Frames full_reserve = std::clamp(limit / 12, ToFrames(MiB(8)), ToFrames(GiB(1)));
  const Frames last_reserve = full_reserve / 4;
  share.reserve = std::clamp(left / 2, last_reserve, full_reserve);

  // A daemon may take what the others do not use, and is always entitled to an equal part. One that
  // holds more finds its room shrinking as the others grow.
  const Frames for_all = left - share.reserve;
  const Frames equal_part = for_all / (std::ssize(peers) + 1);
  share.room.for_files = std::max(for_all - share.other_daemons, equal_part);
  share.room.at_most = share.room.for_files + share.reserve - last_reserve;
  return share;
}

}  // namespace truce
