// The commands of the benchmarks that can compare Truce with plain Linux.

#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddEcdBenchmark(CommandLine& bench);
void AddElasticBenchmark(CommandLine& bench);
void AddIfsBenchmark(CommandLine& bench);
void AddProbeBenchmark(CommandLine& bench);
void AddReadsBenchmark(CommandLine& bench);

}  // namespace truce
