#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddBenchCommand(CommandLine& truce);

}  // namespace truce
