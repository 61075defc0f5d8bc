#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddRunCommand(CommandLine& truce);

}  // namespace truce
