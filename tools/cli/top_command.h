#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddTopCommand(CommandLine& truce);

}  // namespace truce
