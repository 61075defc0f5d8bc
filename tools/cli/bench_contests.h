// The commands of the benchmarks in which Truce can take turns with Linux.

#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddEcdBenchmark(CommandLine& bench);
void AddElasticBenchmark(CommandLine& bench);
void AddIfsBenchmark(CommandLine& bench);
void AddProbeBenchmark(CommandLine& bench);
void AddReadsBenchmark(CommandLine& bench);

}  // namespace truce
