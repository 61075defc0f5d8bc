// What every benchmark's command does: it makes a testbed, measures, and writes the report.

#pragma once

#include <functional>

#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"
#include "tools/cli/command_line.h"

namespace truce {

using Benchmark = std::function<absl::StatusOr<Report>(const Testbed&)>;

// Adds the options that every benchmark has, and makes `benchmark` the action. Without `one_store`
// there is no --store.
void SetBenchmark(CommandLine& line, Benchmark benchmark, bool one_store = true);

}  // namespace truce
