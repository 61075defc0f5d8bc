#include "cache/store/dirty_limits.h"

#include <algorithm>

namespace truce {
namespace {

constexpr Frames kLeastDirtyLimit = ToFrames(MiB(1));
constexpr Frames kMostDirtyLimit = ToFrames(MiB(128));
// However slow a store is, this much leaves room for a small save beside a bulk copy.
constexpr Frames kRoomForSmallSaves = ToFrames(MiB(8));
// A batch takes about 50 ms, which is how long another file's fsync may have to queue behind it.
constexpr int64_t kBatchesPerSecond = 20;
constexpr Frames kSmallestBatch = ToFrames(KiB(128));
constexpr Frames kLargestBatch = ToFrames(MiB(4));

// In frames a second, and never 0.
int64_t RateOf(const StoreLoad& store) { return ToFrames(store.drained_per_second).count() + 1; }

}  // namespace

std::vector<DirtyLimits> ShareDirtyLimit(Frames room, std::span<const StoreLoad> stores) {
  // The kernel has a copy of each dirty page too, so an eighth here takes a quarter of the room.
  const Frames total = std::clamp(room / 8, kLeastDirtyLimit, kMostDirtyLimit);
  Frames all_pending;
  int64_t rate_of_busy_stores = 0;
  int64_t refusing_stores = 0;
  for (const StoreLoad& store : stores) {
    all_pending += store.pending;
    if (store.pending > Frames(0)) rate_of_busy_stores += RateOf(store);
    if (store.refused > Frames(0)) ++refusing_stores;
  }

  std::vector<DirtyLimits> limits;
  for (const StoreLoad& store : stores) {
    // A store gets its share by speed, or what the others leave unused if that is more.
    const int64_t rate = RateOf(store);
    const Frames by_speed =
        total * rate / (rate_of_busy_stores + (store.pending > Frames(0) ? 0 : rate));
    const Frames unused = total - (all_pending - store.pending);
    const Frames share = std::max({by_speed, unused, total / 8, kLeastDirtyLimit});
    // Dirty data cannot be freed when a program grows, so it must be able to drain in time.
    const Frames drains_in_time(rate * (kWriteBackDelay / std::chrono::seconds(1)));
    const Frames pending = std::min(share, std::max(drains_in_time, kRoomForSmallSaves));
    // Keep a batch under half the limit, so a throttled writer can go on while the next one
    // is written.
    const Frames batch = std::clamp(Frames(rate / kBatchesPerSecond), kSmallestBatch,
                                    std::min(kLargestBatch, pending / 2));
    limits.push_back({.pending = pending,
                      .pending_for_small_writers = total * 3 / 2,
                      .refused = total * 2 / std::max<int64_t>(refusing_stores, 1),
                      .batch = batch});
  }
  return limits;
}

}  // namespace truce
