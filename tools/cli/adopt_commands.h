#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddAdoptCommand(CommandLine& truce);
void AddReleaseCommand(CommandLine& truce);

}  // namespace truce
