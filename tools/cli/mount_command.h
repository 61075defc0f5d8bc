#pragma once

#include "daemon/settings.h"
#include "tools/cli/command_line.h"

namespace truce {

// The arguments of `truce mount`.
struct MountRequest {
  Settings flags;
  std::optional<std::string> file;
  std::optional<std::string> join;
  bool check = false;
  bool foreground = false;
};

absl::Status StartMount(const MountRequest& request);

void AddMountCommand(CommandLine& truce);

}  // namespace truce
