// A tree of real small files: copies of the machine's C headers.

#pragma once

#include <filesystem>

#include "base/status.h"
#include "base/units.h"

namespace truce {

// Copies `count` files from below `headers`, repeating them as often as that takes. Returns their
// total size.
absl::StatusOr<Bytes> CopyHeaders(const std::filesystem::path& headers, int count,
                                  const std::filesystem::path& to);

}  // namespace truce
