#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddMountCommand(CommandLine& truce);

}  // namespace truce
