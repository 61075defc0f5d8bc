#include "vmarb/user/pager/process/memory_meter.h"

#include <algorithm>
#include <utility>

namespace truce {
namespace {

// Less sharing than this is not worth following.
constexpr Frames kSmallestShared = ToFrames(MiB(1));
constexpr Duration kSharingPeriod = std::chrono::milliseconds(250);
// The pause after a measurement, as a multiple of its cost: normally, and after sharing
// has changed.
constexpr int kRoutinePause = 100;
constexpr int kUrgentPause = 4;

}  // namespace

void MemoryMeter::Sample() {
  const Frames before = std::exchange(mapped_, view_.AnonymousResident());
  gained_ += std::max(mapped_ - before, Frames(0));
}

void MemoryMeter::MeasureSharing(Instant now) {
  const bool due =
      sharing_changed_ ? now >= earliest_measurement_ : shares_pages() && now >= next_measurement_;
  if (!due) return;
  sharing_changed_ = false;
  const Instant start = clock_.Now();
  others_part_ = mapped_ / 2 < kSmallestShared ? Frames(0) : view_.AnonymousChargedToOthers();
  if (others_part_ < kSmallestShared) others_part_ = {};
  const Duration cost = clock_.Now() - start;
  earliest_measurement_ = start + cost * kUrgentPause;
  next_measurement_ = start + std::max(cost * kRoutinePause, kSharingPeriod);
}

Frames MemoryMeter::TakeGrowth() {
  return gained_ < Frames(kRunPages) ? Frames(0) : std::exchange(gained_, {});
}

}  // namespace truce
