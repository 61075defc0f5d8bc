// How far a volume's index is known to have come.
//
// RocksDB takes damage near the end of a log or a manifest for a crash's torn write, and opens an
// older state without a word. This mark is how such a state is told from a real crash's. It is
// moved only after a sync, so it needs no sync of its own: an old mark just says less.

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

  // One that records nothing.
  Watermark() = default;
  explicit Watermark(const std::filesystem::path& index);

  void Record(uint64_t durable) const;

 private:
  Fd file_;
};

}  // namespace truce::volume
