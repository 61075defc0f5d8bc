// A program whose heap is several times the budget: whether it stays inside, seen from outside.

#pragma once

#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

absl::StatusOr<Report> RunOutgrow(const Testbed& testbed, Bytes memory, int times);

}  // namespace truce
