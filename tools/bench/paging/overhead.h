// What `truce run` costs a program that has all the memory it wants, and how fast a heap that was
// paged out comes back.

#pragma once

#include "base/status.h"
#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

struct OverheadOptions {
  std::vector<std::string> only;  // Names of workloads; empty for all.
  std::vector<std::string> pagers;
  Bytes heap;
  int rounds = 0;
  bool with_linux = false;
};

absl::StatusOr<Report> RunOverhead(const Testbed& testbed, const OverheadOptions& options);

}  // namespace truce
