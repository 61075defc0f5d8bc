// The file pool: the blocks of all files of all mounts, under one set of paging queues.

#pragma once

#include <atomic>
#include <cstdint>

#include "base/clock.h"
#include "base/latency_histogram.h"
#include "base/units.h"
#include "cache/common/work_queue.h"
#include "cache/kernel/unmapper.h"
#include "cache/memory/page_pool.h"
#include "cache/replacement/residency.h"
#include "cache/store/flusher.h"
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

// How long the stores have taken over the cache's loads and write-backs.
struct StoreLatency {
  LatencyHistogram reads;
  LatencyHistogram writes;
};

// Thread-safe. Runs its own threads for read-ahead and write-back; its owner runs pageout. Files
// are read and written through CachedFile.
class FileCache final : public Pool {
 public:
  // Both outlive the cache, which outlives its mounts.
  explicit FileCache(FrameBroker& broker, const Clock& clock = SystemClock());

  CacheStats stats() const;
  StoreLatency store_latency();
  Bytes dirty() const { return ToBytes(flusher_.dirty()); }
  Bytes budget() const { return ToBytes(broker_.settings().budget); }
  // What the cache has, or could have for the asking.
  Bytes room() const { return ToBytes(RoomIn(broker_.Snapshot())); }

  // As in Residency.
  void UsePolicy(std::string_view name);
  // For tracing.
  Residency& residency() { return residency_; }

  // Follows a change of the budget, and gives back spare memory when idle. Call it every second.
  void Tidy();
  // Returns at a moment when no read-ahead and no unmapping is under way.
  void AwaitIdle();

  std::optional<Instant> OldestAccess() override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;

 private:
  friend class CachedFile;

  static Frames RoomIn(const Ledger& ledger);

  // What follows from the room.
  struct Limits {
    Frames dirty;
    Bytes read_ahead;  // For each stream.
    bool memory_is_short = false;
  };
  Limits CurrentLimits() const;

  FrameBroker& broker_;
  std::atomic<int64_t> hits_ = 0;
  std::atomic<int64_t> misses_ = 0;
  std::atomic<int> streams_reading_ahead_ = 0;
  StoreLatency store_latency_;  // Guarded by the cache lock.
  PagePool pages_;
  Unmapper unmapper_;
  Residency residency_;
  Flusher flusher_;
  WorkQueue read_ahead_;
};

}  // namespace truce
