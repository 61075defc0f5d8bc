#include "cache/file_cache.h"

#include <algorithm>

namespace truce {
namespace {

constexpr int kReadAheadThreads = 4;

}  // namespace

FileCache::FileCache(FrameBroker& broker, const Clock& clock)
    : broker_(broker),
      unmapper_(broker),
      residency_(broker, clock, pages_, unmapper_),
      read_ahead_("truce-ahead", kReadAheadThreads) {
  Tidy();
}

CacheStats FileCache::stats() const {
  const Frames resident = broker_.Snapshot().account(PoolKind::kFile).resident;
  return {.resident = ToBytes(resident),
          .dirty = dirty(),
          .buffers = ToBytes(std::min(pages_.in_use(), residency_.buffers())),
          .hits = hits_,
          .misses = misses_};
}

void FileCache::UsePolicy(std::string_view name) {
  const Residency::Lock lock(residency_);
  residency_.UsePolicy(name);
}

StoreLatency FileCache::store_latency() {
  const MutexLock lock(residency_.mutex);
  return store_latency_;
}

void FileCache::Tidy() {
  const Frames budget = broker_.settings().budget;
  pages_.set_spare_limit(std::clamp(budget / 32, ToFrames(MiB(1)), ToFrames(MiB(16))));
  pages_.TrimIfIdle();
  flusher_.SetLimit(CurrentLimits().dirty);
  const Residency::Lock lock(residency_);
  residency_.FitTo(budget);
}

void FileCache::AwaitIdle() {
  read_ahead_.AwaitIdle();
  unmapper_.AwaitIdle();
}

std::optional<Instant> FileCache::OldestAccess() {
  const Residency::Lock lock(residency_);
  return residency_.OldestAccess();
}

ReclaimResult FileCache::Reclaim(const ReclaimRequest& request) {
  const Residency::Lock lock(residency_);
  return residency_.Reclaim(request);
}

void FileCache::RefillInactive() {
  const Residency::Lock lock(residency_);
  residency_.RefillInactive();
  if (residency_.Clogged()) flusher_.Hurry();
}

Frames FileCache::RoomIn(const Ledger& ledger) {
  return ledger.account(PoolKind::kFile).resident + ledger.FreeFor(PoolKind::kFile);
}

FileCache::Limits FileCache::CurrentLimits() const {
  const Ledger ledger = broker_.Snapshot();
  const Frames room = RoomIn(ledger);
  const Bytes per_stream = ToBytes(room) / 8 / std::max(streams_reading_ahead_.load(), 1);
  return {
      // A dirty page has a twin in the kernel, so this is a quarter of the room.
      .dirty = std::clamp(room / 8, ToFrames(MiB(1)), ToFrames(MiB(128))),
      .read_ahead = std::min(per_stream, MiB(8)),
      .memory_is_short = ledger.FreeFor(PoolKind::kFile) < ledger.thresholds().free_target * 2,
  };
}

}  // namespace truce
