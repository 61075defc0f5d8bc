// The file pool: the cached blocks of all files of all mounts.

#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "base/clock.h"
#include "base/units.h"
#include "cache/file/cache_services.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pool.h"

namespace truce {

struct CacheStats {
  // All that the pool is charged for: its own buffers, and the kernel's copies.
  Bytes resident;
  Bytes dirty;
  // The part of `resident` that lies in this process. The rest of its memory is overhead.
  Bytes buffers;
  // Blocks that reads found cached, and that they had to load. A read that the kernel answers from
  // its own copy never reaches us, and counts as neither.
  int64_t hits = 0;
  int64_t misses = 0;
};

// Thread-safe. It runs its own threads for read-ahead and unmapping, and its owner runs pageout.
// Each mount makes a CachedStore on it, and reads and writes through CachedFile.
class FileCache final : public Pool {
 public:
  // Both outlive the cache, which outlives its mounts.
  explicit FileCache(FrameBroker& broker, const Clock& clock = SystemClock());

  CacheStats stats() const;
  StoreLatency store_latency();
  Bytes dirty() const { return ToBytes(services_.flushers.dirty()); }
  // The budget of the moment, and the most that it can become. They differ under `memory=auto`.
  Bytes budget() const { return ToBytes(services_.broker.Snapshot().budget()); }
  Bytes ceiling() const { return ToBytes(services_.broker.settings().budget); }
  // What the cache has, plus what is free.
  Bytes room() const;

  // As in Residency.
  void UsePolicy(std::string_view name);
  // For tracing.
  Residency& residency() { return services_.residency; }
  // For CachedStore.
  CacheServices& services() { return services_; }

  // Follows the budget, gives back spare memory when idle, and starts to watch idle new blocks.
  // Call it every second.
  void Tidy();
  // Returns at a moment when no read-ahead, probe or unmapping is under way.
  void AwaitIdle();

  std::optional<Instant> OldestAccess() override;
  bool WouldGainFromMoreFrames() override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;

 private:
  // Fits the spare pages and the dirty limits to the budget of the moment.
  void FitLimits();

  CacheServices services_;
};

}  // namespace truce
