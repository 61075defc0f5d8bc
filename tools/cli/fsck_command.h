// `truce fsck`: checks a volume, and mends it.

#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddFsckCommand(CommandLine& truce);

}  // namespace truce
