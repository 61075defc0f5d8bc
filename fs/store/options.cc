#include "fs/store/options.h"

#include <algorithm>

namespace truce {

absl::StatusOr<Compression> ParseCompression(std::string_view text) {
  if (text == "none") return Compression::kNone;
  if (text == "lz4") return Compression::kLz4;
  if (text == "zstd") return Compression::kZstd;
  return Error("unknown compression \"{}\": use none, lz4 or zstd", text);
}

Bytes StoreMemoryFor(Bytes budget) { return std::clamp(budget / 8, MiB(4), MiB(256)); }

}  // namespace truce
