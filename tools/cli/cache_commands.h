#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddCachedCommand(CommandLine& truce);
void AddWarmCommand(CommandLine& truce);
void AddEvictCommand(CommandLine& truce);

}  // namespace truce
