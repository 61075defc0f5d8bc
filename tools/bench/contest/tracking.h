// What it costs the daemon to keep track of many adopted processes.

#pragma once

#include <vector>

#include "tools/bench/contest/contest.h"

namespace truce {

struct TrackingOptions {
  ContestOptions contest;  // The heap is each process's.
  int processes = 0;
  std::vector<Duration> penalties;
  Duration time;  // Of each measurement.
};

absl::StatusOr<Report> RunTracking(const Testbed& testbed, const TrackingOptions& options);

}  // namespace truce
