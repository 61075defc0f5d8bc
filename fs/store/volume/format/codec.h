// Compression of one chunk.

#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "base/result.h"
#include "fs/store/options.h"

namespace truce::volume {

// The size of the result, or nothing if it does not fit in `out`. Not for Compression::kNone.
std::optional<int64_t> Compress(Compression compression, std::string_view in, std::span<char> out);

// EIO unless the result fills `out` exactly.
Errno Decompress(Compression compression, std::string_view in, std::span<char> out);

}  // namespace truce::volume
