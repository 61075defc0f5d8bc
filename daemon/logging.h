#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// The values are those of spdlog's levels.
enum class LogLevel { kDebug = 1, kInfo = 2, kWarning = 3, kError = 4, kOff = 6 };

absl::StatusOr<LogLevel> ParseLogLevel(const std::string& text);

struct LogPlan {
  std::optional<std::filesystem::path> file;
  LogLevel level = LogLevel::kInfo;
};

// Fails if StartLogging could not open `file`. Creates nothing.
absl::Status CheckLogFile(const std::filesystem::path& file);

// Sends spdlog's messages to the file if there is one, else to standard error in the foreground and
// to syslog in the background. Returns where a detached daemon's standard error should go.
absl::StatusOr<Fd> StartLogging(const LogPlan& plan, bool foreground);

void SetLogLevel(LogLevel level);

}  // namespace truce
