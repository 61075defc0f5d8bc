// An interactive program beside a job of the user's own.

#pragma once

#include "tools/bench/contest/contest.h"

namespace truce {

struct ProbeOptions {
  // With Linux, each entrant runs the command in an empty directory. Otherwise it runs here.
  ContestOptions contest;
  Argv command;
  std::optional<std::string> mount;
  bool native = false;  // Keep the program out of any mount's budget.
  Duration sleep;
  Duration limit;  // On one run of the command.
};

absl::StatusOr<Report> RunProbe(const Testbed& testbed, const ProbeOptions& options);

}  // namespace truce
