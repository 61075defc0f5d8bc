// Checks that this machine has what a mount needs. Each error says how to fix the problem.

#pragma once

#include <filesystem>
#include <string_view>

#include "base/status.h"
#include "daemon/control/mount_table.h"

namespace truce {

// `role`, such as "store", is for the error.
absl::Status CheckDirectory(std::string_view role, const std::filesystem::path& path);

// Fails unless this process may open the FUSE device.
absl::Status CheckFuse();

// Fails unless `directory`, a resolved path, lies on a disk and on no Truce mount.
absl::Status CheckSwapDirectory(const MountTable& table, const std::filesystem::path& directory);

}  // namespace truce
