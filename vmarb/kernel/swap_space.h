#pragma once

#include <filesystem>

#include "base/status.h"

namespace truce {

// Whether the system has swap with room in it that the budget's programs may use. If not, the error
// says how to add some. The last fifth is left to the kernel, for which swap is the last resort
// before it kills a program. /proc and /sys are looked for under `root`.
absl::Status CheckSwapHasRoom(const std::filesystem::path& root = "/");

}  // namespace truce
