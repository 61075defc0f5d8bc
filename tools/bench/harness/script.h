#pragma once

#include <filesystem>
#include <string>

#include "base/status.h"
#include "base/subprocess.h"

namespace truce {

// The output of a shell script that must succeed. The user's locale, and settings for git and make,
// play no part.
absl::StatusOr<std::string> RunScript(const std::filesystem::path& directory,
                                      const std::string& script, SpawnOptions options = {});

}  // namespace truce
