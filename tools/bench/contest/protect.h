// A program that Truce knows nothing about, beside a file job on a mount with no flags.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tools/bench/contest/contest.h"
#include "tools/bench/contest/timeline.h"

namespace truce {

struct ProtectOptions {
  ContestOptions contest;
  std::vector<std::string> jobs;
  std::optional<Bytes> input;
  Bursts bursts;
  // With each burst, a second program takes this much memory at once, and soon ends.
  std::optional<Bytes> growth;
  Duration penalty;  // For the entrant that adopts.
};

absl::StatusOr<Report> RunProtect(const Testbed& testbed, ProtectOptions options);

}  // namespace truce
