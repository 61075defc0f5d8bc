#pragma once

#include <filesystem>

#include "base/status.h"

namespace truce {

// Whether the system has swap that this process's cgroup may use. If not, the error says how to add
// some. /proc and /sys are looked for under `root`.
absl::Status CheckSwapExists(const std::filesystem::path& root = "/");

// The same, and that there is room in it. The last fifth is left to the kernel, for which swap is
// the last resort before it kills a program.
absl::Status CheckSwapHasRoom(const std::filesystem::path& root = "/");

}  // namespace truce
