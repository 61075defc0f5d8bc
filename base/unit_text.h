// Sizes and times as people write and read them.

#pragma once

#include <string>
#include <string_view>

#include "base/status.h"
#include "base/units.h"

namespace truce {

// "4096", "384M", "1.5GiB", "2 gb". Every unit is a power of 1024.
absl::StatusOr<Bytes> ParseSize(std::string_view text);

// "0", "250ms", "90s", "1h30m", or "inf" for kForever. A bare number counts seconds.
absl::StatusOr<Duration> ParseDuration(std::string_view text);

// "384 MiB", "1.5 GiB".
std::string FormatSize(Bytes size);

// "20m", "1h30m", "250ms", "inf". ParseDuration reads it back, to the millisecond.
std::string FormatDuration(Duration duration);

}  // namespace truce
