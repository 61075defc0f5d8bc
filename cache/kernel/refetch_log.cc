#include "cache/kernel/refetch_log.h"

#include <algorithm>
#include <span>

namespace truce {
namespace {

constexpr size_t kMostRanges = 16;

ByteRange Hull(ByteRange a, ByteRange b) {
  if (a.empty() || b.empty()) return a.empty() ? b : a;
  return {std::min(a.begin, b.begin), std::max(a.end, b.end)};
}

// The smallest range that covers every intersection of `range` with `ranges`.
ByteRange Overlap(std::span<const ByteRange> ranges, ByteRange range) {
  ByteRange overlap;
  for (const ByteRange other : ranges) {
    overlap = Hull(overlap, {std::max(range.begin, other.begin), std::min(range.end, other.end)});
  }
  return overlap;
}

void Add(absl::InlinedVector<ByteRange, 1>& ranges, ByteRange range) {
  if (range.empty()) return;
  if (ranges.size() < kMostRanges) return ranges.push_back(range);
  const auto distance = [range](ByteRange other) {
    return std::max(other.begin - range.end, range.begin - other.end);
  };
  ByteRange& nearest = *std::ranges::min_element(ranges, {}, distance);
  nearest = Hull(nearest, range);
}

}  // namespace

std::shared_ptr<void> RefetchLog::NoteUnmapping(ByteRange range) {
  Add(unmapped_, WholePages(range));
  std::shared_ptr<void> token = under_way_.lock();
  if (token == nullptr) under_way_ = token = std::make_shared<char>();
  return token;
}

void RefetchLog::NoteRead(ByteRange range) {
  Add(refetched_, Overlap(unmapped_, WholePages(range)));
}

ByteRange RefetchLog::Suspect(ByteRange write) const { return Overlap(refetched_, write); }

void RefetchLog::NoteWriteDone() {
  refetched_.clear();
  if (under_way_.expired()) unmapped_.clear();
}

}  // namespace truce
