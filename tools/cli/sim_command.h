#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddSimCommand(CommandLine& truce);

}  // namespace truce
