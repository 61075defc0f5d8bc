// The parts of a cache that all of its files share.

#pragma once

#include <atomic>
#include <cstdint>

#include "base/clock.h"
#include "base/latency_histogram.h"
#include "cache/common/work_queue.h"
#include "cache/file/probe_schedule.h"
#include "cache/kernel/unmapper.h"
#include "cache/memory/page_pool.h"
#include "cache/replacement/residency.h"
#include "cache/store/flusher_group.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// How long the stores have taken over the cache's loads and write-backs.
struct StoreLatency {
  LatencyHistogram reads;
  LatencyHistogram writes;
};

struct CacheServices {
  static constexpr int kReadAheadThreads = 4;

  CacheServices(FrameBroker& frame_broker, const Clock& clock)
      : broker(frame_broker), residency(broker, clock, pages, unmapper) {}

  FrameBroker& broker;
  PagePool pages;
  Unmapper unmapper{broker};
  Residency residency;
  FlusherGroup flushers{broker};

  std::atomic<int64_t> hits = 0;
  std::atomic<int64_t> misses = 0;
  int streams_reading_ahead ABSL_GUARDED_BY(cache_lock) = 0;
  StoreLatency store_latency ABSL_GUARDED_BY(cache_lock);
  ProbeSchedule probe_schedule ABSL_GUARDED_BY(cache_lock);

  // Last, so that their threads end first. Each mount has its own lane in them.
  WorkQueue read_ahead{"truce-ahead", kReadAheadThreads};
  WorkQueue kernel_calls{"truce-kernel", 1};  // Kernel round trips other than unmappings.
};

}  // namespace truce
