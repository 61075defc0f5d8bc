// Opens the store that a user names: "DIR" or "rocksdb:PATH".

#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "base/status.h"
#include "base/units.h"
#include "fs/store/store.h"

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
};

// The share of a memory budget to give as StoreOptions::memory.
Bytes StoreMemoryFor(Bytes budget);

struct StoreLocation {
  enum class Kind { kDirectory, kVolume };

  static StoreLocation Parse(std::string_view text);

  Kind kind = Kind::kDirectory;
  std::string path;
};

// Creates a volume if its directory is missing or empty. A store that is refused is left
// untouched. Stores run threads: open them after any fork.
absl::StatusOr<std::unique_ptr<Store>> OpenStore(std::string_view location,
                                                 const StoreOptions& options);

}  // namespace truce
