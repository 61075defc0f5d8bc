// Parts of a file, in bytes and in pages.

#pragma once

#include <cstdint>
#include <limits>

#include "base/units.h"

namespace truce {

// The bytes from `begin` up to, and without, `end`.
struct ByteRange {
  int64_t begin = 0;
  int64_t end = 0;

  friend bool operator==(ByteRange, ByteRange) = default;
  bool empty() const { return begin >= end; }
  int64_t length() const { return end - begin; }
  bool Overlaps(ByteRange other) const { return begin < other.end && other.begin < end; }
};

inline constexpr ByteRange kWholeFile{0, std::numeric_limits<int64_t>::max()};

constexpr int64_t PageAt(int64_t offset) { return offset / kFrameSize; }
// The first page that lies wholly at or after `offset`.
constexpr int64_t PageFrom(int64_t offset) {
  return PageAt(offset) + (offset % kFrameSize != 0 ? 1 : 0);
}

// The offset at which a page starts, clamped to the largest possible offset.
constexpr int64_t StartOfPage(int64_t page) {
  return page > PageAt(kWholeFile.end) ? kWholeFile.end : page * kFrameSize;
}

// All of the pages that `range` touches.
constexpr ByteRange WholePages(ByteRange range) {
  return {StartOfPage(PageAt(range.begin)), StartOfPage(PageFrom(range.end))};
}

// The pages from `first` up to, and without, `end`.
struct PageRun {
  int64_t first = 0;
  int64_t end = 0;

  bool empty() const { return first >= end; }
  int64_t count() const { return end - first; }
  ByteRange bytes() const { return {StartOfPage(first), StartOfPage(end)}; }
};

}  // namespace truce
