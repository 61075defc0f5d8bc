#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddReportCommand(CommandLine& truce);

}  // namespace truce
