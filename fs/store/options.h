// The settings with which a store is opened.

#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "base/status.h"
#include "base/units.h"

namespace truce {

// Volumes record these numbers.
enum class Compression { kNone = 0, kLz4 = 1, kZstd = 2 };

// "none", "lz4" or "zstd".
absl::StatusOr<Compression> ParseCompression(std::string_view text);

struct StoreOptions {
  bool read_only = false;
  // Other machines change the store too. Directories only.
  bool shared = false;
  // For data written from now on. Volumes only. If unset, the volume keeps its last choice.
  std::optional<Compression> compression;
  // For the store's buffers and caches. Referenced nodes come on top, and MemoryInUse has both.
  Bytes memory = MiB(8);
  // Where a directory store keeps, between mounts, what it can afford to lose. Empty for nowhere.
  std::string cache_directory;
};

// The share of a memory budget to give as StoreOptions::memory.
Bytes StoreMemoryFor(Bytes budget);

}  // namespace truce
