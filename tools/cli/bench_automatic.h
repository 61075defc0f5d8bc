// The commands of the benchmarks that mount Truce with no flags. The budget then follows a memory
// cgroup, so they all need root, and make cgroups and a swap file.

#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddDesktopBenchmark(CommandLine& bench);
void AddLendBenchmark(CommandLine& bench);
void AddOnePassBenchmark(CommandLine& bench);
void AddProtectBenchmark(CommandLine& bench);
void AddTrackingBenchmark(CommandLine& bench);

}  // namespace truce
