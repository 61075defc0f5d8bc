#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddTraceCommand(CommandLine& truce);

}  // namespace truce
