#pragma once

#include "tools/cli/command_line.h"

namespace truce {

void AddDoctorCommand(CommandLine& truce);

}  // namespace truce
