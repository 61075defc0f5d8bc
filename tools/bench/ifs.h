// Nelson's IFS benchmark: an interactive program wakes at intervals beside a file job.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "tools/bench/report.h"
#include "tools/bench/testbed.h"

namespace truce {

struct IfsOptions {
  std::string job;
  Bytes memory;
  Bytes heap;
  std::optional<Bytes> input;
  // Each pair of these is one run.
  std::vector<Duration> penalties;
  std::vector<Duration> sleeps;
  int touches = 0;
};

absl::StatusOr<Report> RunIfs(const Testbed& testbed, const IfsOptions& options);

}  // namespace truce
