#pragma once

#include <cstdint>

#include "base/latency_histogram.h"

namespace truce {

// In pages, since the job began.
struct PagingCounters {
  int64_t page_ins = 0;
  int64_t page_outs = 0;
  int64_t reference_faults = 0;
  int64_t swap_writes = 0;  // page_outs minus the zero, unchanged and compressed pages.

  LatencyHistogram fault_latency;  // From when the pager read a fault until it had served it.

  PagingCounters& operator+=(const PagingCounters& other) {
    page_ins += other.page_ins;
    page_outs += other.page_outs;
    reference_faults += other.reference_faults;
    swap_writes += other.swap_writes;
    fault_latency += other.fault_latency;
    return *this;
  }
  bool operator==(const PagingCounters&) const = default;
};

}  // namespace truce
