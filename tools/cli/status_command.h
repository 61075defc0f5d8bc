#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddStatusCommand(CommandLine& truce);

}  // namespace truce
