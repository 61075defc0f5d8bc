// Reads numbers out of the text files of /proc and of cgroups.

#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "base/units.h"

namespace truce {

// The number after `key` on the line that starts with it, as in "MemFree:   12 kB" or "anon 4096".
std::optional<int64_t> NumberAfter(std::string_view text, std::string_view key);

// The same, for a size in kB, as /proc has them. A line that is missing counts as zero.
Frames KibibytesAfter(std::string_view text, std::string_view key);

// A process's RssAnon, from the text of its /proc/PID/statm. Zero for any other text.
Frames AnonymousInStatm(std::string_view statm);

}  // namespace truce
