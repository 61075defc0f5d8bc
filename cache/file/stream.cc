#include "cache/file/stream.h"

#include <algorithm>
#include <utility>

#include "cache/blocks/block.h"

namespace truce {
namespace {

// Requests overtake each other, and skip pages that the kernel has.
constexpr int64_t kLeeway = kBlockSize;
constexpr int64_t kShortestRun = 2 * kBlockSize;
// Passed ranges are handed out in steps of this.
constexpr int64_t kPassedStep = 8 * kBlockSize;

int64_t BlockStart(int64_t offset) { return BlockAt(offset) * kBlockSize; }

}  // namespace

ByteRange Stream::Advance(ByteRange access) {
  const int64_t length = access.end - access.begin;
  const int64_t leeway = bytes_ == 0 ? 0 : std::max(kLeeway, 2 * length);
  ByteRange rest;
  if (access.begin < start_ || std::abs(access.begin - position_) > leeway) {
    rest = Finish();
    *this = {};
    start_ = passed_to_ = access.begin;
  }
  // Going over the same bytes again makes no run longer.
  bytes_ += std::clamp<int64_t>(access.end - position_, 0, length);
  position_ = std::max(position_, access.end);
  largest_access_ = std::max(largest_access_, length);
  return rest;
}

bool Stream::sequential() const {
  if (start_ == 0) return bytes_ * 2 >= position_ || bytes_ >= kShortestRun;
  return bytes_ >= kShortestRun && bytes_ > largest_access_;
}

ByteRange Stream::TakeReadAhead(int64_t widest) {
  if (!sequential() || bytes_ < kBlockSize / 2) return {};
  const int64_t window = std::min({bytes_ * 4, widest, kWholeFile.end - position_});
  const ByteRange range{std::max(read_ahead_to_, position_), BlockStart(position_ + window)};
  // Topping the window up in large steps makes for large reads.
  if (range.end - range.begin < window / 4) return {};
  read_ahead_to_ = range.end;
  return range;
}

ByteRange Stream::TakePassed() {
  const int64_t lag = std::max(kShortestRun, 3 * largest_access_);
  const int64_t end = BlockStart(position_ - lag);
  if (!sequential() || end - passed_to_ < kPassedStep) return {};
  return {std::exchange(passed_to_, end), end};
}

ByteRange Stream::Finish() {
  if (!sequential()) return {};
  return {std::exchange(passed_to_, position_), position_};
}

}  // namespace truce
