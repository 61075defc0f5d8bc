// McNamee and Armstrong's two measurements, on live memory: what a policy at user level costs, and
// what one that fits the workload gains.

#pragma once

#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

struct PremoOptions {
  Bytes memory;  // The job's limit. Its object is a quarter larger.
  Bytes page_size;
  int rounds = 0;
};

absl::StatusOr<Report> RunPremo(const Testbed& testbed, const PremoOptions& options);

}  // namespace truce
