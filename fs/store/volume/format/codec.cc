#include "fs/store/volume/format/codec.h"

#include <lz4.h>
#include <zstd.h>

namespace truce::volume {
namespace {

// Higher levels take several times the memory, and would hold write-back up.
constexpr int kZstdLevel = 1;

}  // namespace

std::optional<int64_t> Compress(Compression compression, std::string_view in, std::span<char> out) {
  if (compression == Compression::kLz4) {
    const int size = LZ4_compress_default(in.data(), out.data(), static_cast<int>(in.size()),
                                          static_cast<int>(out.size()));
    return size > 0 ? std::optional<int64_t>(size) : std::nullopt;
  }
  const size_t size = ZSTD_compress(out.data(), out.size(), in.data(), in.size(), kZstdLevel);
  return ZSTD_isError(size) == 0 ? std::optional<int64_t>(size) : std::nullopt;
}

Errno Decompress(Compression compression, std::string_view in, std::span<char> out) {
  size_t size = in.size();
  switch (compression) {
    case Compression::kNone:
      in.copy(out.data(), out.size());
      break;
    case Compression::kLz4:
      size = LZ4_decompress_safe(in.data(), out.data(), static_cast<int>(in.size()),
                                 static_cast<int>(out.size()));
      break;
    case Compression::kZstd:
      size = ZSTD_decompress(out.data(), out.size(), in.data(), in.size());
      break;
  }
  return size == out.size() ? kOk : Errno(EIO);
}

}  // namespace truce::volume
