// The file pool: the blocks of all files of all mounts, under one set of paging queues.

#pragma once

#include <cstdint>
#include <memory>

#include "base/clock.h"
#include "base/units.h"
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

// Thread-safe. Runs its own threads for read-ahead and write-back; its owner runs pageout.
class FileCache final : public Pool {
 public:
  // Both outlive the cache, which outlives its mounts.
  explicit FileCache(FrameBroker& broker, const Clock& clock = SystemClock());
  ~FileCache() override;

  CacheStats stats() const;

  std::optional<Instant> OldestAccess() override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;
};

}  // namespace truce
