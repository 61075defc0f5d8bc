#pragma once

#include <filesystem>
#include <string>

#include "base/status.h"

namespace truce {

// Compiles a statically linked program into `directory`, and returns its path. No library can be
// loaded into such a program. InteractiveProgram can start it, touch its heap, and finish it.
absl::StatusOr<std::string> BuildStaticProgram(const std::filesystem::path& directory);

}  // namespace truce
