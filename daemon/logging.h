#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// Sends spdlog's messages to `file` if there is one, else to standard error in the foreground and
// to syslog in the background. Returns where a detached daemon's standard error should go.
absl::StatusOr<Fd> StartLogging(const std::optional<std::filesystem::path>& file,
                                const std::string& level, bool foreground);

}  // namespace truce
