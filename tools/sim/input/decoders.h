// Undoes compression and text encodings. Each is recognised by its first bytes, not the file name.

#pragma once

#include "tools/sim/input/input.h"

namespace truce::sim {

// Unpacks gzip and zstd, and leaves anything else as it is.
absl::StatusOr<std::unique_ptr<Input>> Decompressed(std::unique_ptr<Input> input);

// Turns UTF-16 into UTF-8, and drops a byte-order mark. Fails on binary data.
absl::StatusOr<std::unique_ptr<Input>> AsUtf8(std::unique_ptr<Input> input);

}  // namespace truce::sim
