// Memory as the kernel counts it, while a file of many times the budget is written and copied.

#pragma once

#include "base/status.h"
#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

struct FootprintOptions {
  Bytes memory;
  Bytes heap;
  Duration penalty;
  int times = 0;  // The file's size, in budgets.
};

absl::StatusOr<Report> RunFootprint(const Testbed& testbed, const FootprintOptions& options);

}  // namespace truce
