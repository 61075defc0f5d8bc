// Nelson's ECD benchmark: programs that want memory and programs that want cache, one after
// another.

#pragma once

#include <vector>

#include "tools/bench/contest/contest.h"

namespace truce {

struct EcdOptions {
  ContestOptions contest;  // The heap is the desktop's.
  std::vector<Duration> penalties;
  std::vector<Bytes> fixed_caches;
  int modules = 0;
  int loops = 0;
};

absl::StatusOr<Report> RunEcd(const Testbed& testbed, const EcdOptions& options);

}  // namespace truce
