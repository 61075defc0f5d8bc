// The highest sequence number of a volume's index that is known to be durable.
//
// RocksDB cannot tell damage near the end of a log or a manifest from a write that a crash cut off,
// and silently opens an older state. A state below this mark shows that there was damage. The mark
// is written only after a sync, so it needs no sync of its own: an old mark only detects less.

#pragma once

#include <cstdint>
#include <filesystem>

#include "base/fd.h"

namespace truce::volume {

// Thread-safe. Its arguments are the index's directory and RocksDB's sequence numbers.
class Watermark {
 public:
  // 0 if there is no mark, or it is damaged itself.
  static uint64_t Read(const std::filesystem::path& index);
  static void Remove(const std::filesystem::path& index);

  // A watermark that records nothing.
  Watermark() = default;
  explicit Watermark(const std::filesystem::path& index);

  void Record(uint64_t durable) const;

 private:
  Fd file_;
};

}  // namespace truce::volume
