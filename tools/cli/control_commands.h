// The subcommands that pass one request to a mount's daemon.

#pragma once

#include "tools/cli/command_line.h"

namespace truce {

// What `truce unmount` does.
absl::Status UnmountAt(const std::string& path, bool force);

void AddUnmountCommand(CommandLine& truce);
void AddSyncCommand(CommandLine& truce);
void AddSetCommand(CommandLine& truce);

}  // namespace truce
