// Decides when a store flushes the disk's own cache, even though no program has called fsync.

#pragma once

#include <atomic>

#include "base/units.h"

namespace truce {

// A flush writes all that the disk has cached, whoever wrote it, and on some disks reads wait for
// it. Flushing regularly behind a large writer keeps each flush short. Thread-safe.
class FlushPace {
 public:
  static constexpr Bytes kInterval = MiB(16);

  // Counts a write. True once in each interval.
  bool DueAfter(Bytes written) {
    const int64_t before = total_.fetch_add(written.count());
    return (before + written.count()) / kInterval.count() != before / kInterval.count();
  }

 private:
  std::atomic<int64_t> total_ = 0;
};

}  // namespace truce
