// Nelson's IFS benchmark: an interactive program wakes at intervals beside a file job.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tools/bench/contest/contest.h"

namespace truce {

struct IfsOptions {
  ContestOptions contest;
  std::optional<Bytes> input;
  // Each combination of these is one row.
  std::vector<std::string> jobs;
  std::vector<Duration> penalties;
  std::vector<Duration> sleeps;
  int touches = 0;
};

absl::StatusOr<Report> RunIfs(const Testbed& testbed, const IfsOptions& options);

}  // namespace truce
