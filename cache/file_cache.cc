#include "cache/file_cache.h"

#include <algorithm>

#include "cache/common/cache_room.h"

namespace truce {

FileCache::FileCache(FrameBroker& broker, const Clock& clock) : services_(broker, clock) {
  FitLimits();
}

CacheStats FileCache::stats() const {
  const Frames resident = services_.broker.Snapshot().account(PoolKind::kFile).resident;
  return {.resident = ToBytes(resident),
          .dirty = dirty(),
          .buffers = ToBytes(std::min(services_.pages.in_use(), services_.residency.own_copies())),
          .hits = services_.hits,
          .misses = services_.misses};
}

StoreLatency FileCache::store_latency() {
  const Residency::Lock lock(residency());
  return services_.store_latency;
}

Bytes FileCache::room() const { return ToBytes(CacheRoom(services_.broker.Snapshot())); }

void FileCache::UsePolicy(std::string_view name) {
  const Residency::Lock lock(residency());
  residency().UsePolicy(name);
}

void FileCache::Tidy() {
  FitLimits();
  services_.pages.TrimIfIdle();
  for (bool more = true; more;) {
    const Residency::Lock lock(residency());
    residency().FollowBudget();
    more = residency().WatchIdleBlocks();
  }
}

void FileCache::AwaitIdle() {
  services_.read_ahead.AwaitIdle();
  services_.kernel_calls.AwaitIdle();
  services_.unmapper.AwaitIdle();
}

std::optional<Instant> FileCache::OldestAccess() {
  const Residency::Lock lock(residency());
  return residency().OldestAccess();
}

bool FileCache::WouldGainFromMoreFrames() {
  const Residency::Lock lock(residency());
  return residency().WouldGainFromMoreFrames();
}

ReclaimResult FileCache::Reclaim(const ReclaimRequest& request) {
  const Residency::Lock lock(residency());
  return residency().Reclaim(request);
}

// Pageout calls this after each round, so it is also how the cache follows a falling budget
// at once.
void FileCache::RefillInactive() {
  FitLimits();
  services_.unmapper.WriteOffOverdueLaundry();
  const Residency::Lock lock(residency());
  residency().RefillInactive();
  if (residency().MuchIsUnevictable()) services_.flushers.Hurry();
}

void FileCache::FitLimits() {
  const Frames budget = services_.broker.Snapshot().budget();
  services_.pages.set_spare_limit(std::clamp(budget / 32, ToFrames(MiB(1)), ToFrames(MiB(16))));
  services_.flushers.Rebalance();
}

}  // namespace truce
