// A program whose heap is several times the budget: measures, from /proc, whether memory use stays
// within the budget.

#pragma once

#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

absl::StatusOr<Report> RunOutgrow(const Testbed& testbed, Bytes memory, int times);

}  // namespace truce
