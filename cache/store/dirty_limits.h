// How much dirty data each store may have. This is only the arithmetic: Flusher enforces it.

#pragma once

#include <span>
#include <vector>

#include "base/units.h"

namespace truce {

// The longest that written data waits before its write-back starts.
inline constexpr Duration kWriteBackDelay = std::chrono::seconds(5);

struct StoreLoad {
  Frames pending;  // Dirty data that the store has not refused.
  Frames refused;  // Dirty data whose last write-back failed.
  Bytes drained_per_second;
};

struct DirtyLimits {
  // Write-back starts at half of this much pending data, and a lone writer waits at all of it.
  Frames pending;
  // A writer with almost no dirty data of its own never waits until the store has this
  // much pending.
  Frames pending_for_small_writers;
  // Writes fail at this much refused data. mmap faults fail when refused data from mappings reaches
  // twice this much.
  Frames refused;
  // The most to hand the store in one call.
  Frames batch;
};

// The limits of each of `stores`, which share a cache with `room`.
std::vector<DirtyLimits> ShareDirtyLimit(Frames room, std::span<const StoreLoad> stores);

}  // namespace truce
