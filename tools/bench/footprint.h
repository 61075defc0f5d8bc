// Memory as the kernel counts it, while a file of many times the budget is written and copied.

#pragma once

#include "base/status.h"
#include "tools/bench/report.h"
#include "tools/bench/testbed.h"

namespace truce {

struct FootprintOptions {
  Bytes memory;
  Bytes heap;
  Duration penalty;
  int times = 0;  // The file's size, in budgets.
};

// What the kernel's page cache holds of a file or a tree, as fincore would count it.
Bytes CachedInKernel(const std::filesystem::path& path);

absl::StatusOr<Report> RunFootprint(const Testbed& testbed, const FootprintOptions& options);

}  // namespace truce
