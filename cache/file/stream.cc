#include "cache/file/stream.h"

#include <algorithm>
#include <cstdlib>
#include <utility>

namespace truce {
namespace {

// The kernel keeps up to two windows ahead of a program. After POSIX_FADV_SEQUENTIAL, each window
// takes two requests.
constexpr int64_t kRequestsAhead = 4;
// A run survives a gap of this size, as the kernel does not ask for pages that it has.
constexpr int64_t kLeeway = kBlockSize;
constexpr int64_t kShortestRun = 2 * kBlockSize;
// A store gains little from reads that are larger than this.
constexpr int64_t kLargeRead = MiB(1).count();
// Passed ranges are handed out in steps of this.
constexpr int64_t kPassedStep = 8 * kBlockSize;
// How far ahead of itself a program may have the kernel read, with POSIX_FADV_WILLNEED.
constexpr int64_t kLongestPrefetch = MiB(32).count();
// A fault makes the kernel read ahead again, so the faults of a program that is catching up are not
// all in order. More steps back than this, with no progress in between, are a loop.
constexpr int kMostStepsBack = 3;
// A smaller file is not treated as a stream, which would cost a reference fault at its next use.
constexpr int64_t kLargestSmallFile = MiB(1).count();

int64_t BlockStart(int64_t offset) { return BlockAt(offset) * kBlockSize; }

}  // namespace

ByteRange Stream::Advance(ByteRange access, int64_t size) {
  ByteRange passed;
  if (!IsContinuedBy(access)) {
    if (IsEndedBy(access, size)) passed = Finish();
    *this = {};
    start_ = passed_to_ = caught_up_to_ = access.begin;
  }
  Extend(access);
  return passed;
}

bool Stream::IsContinuedBy(ByteRange access) const {
  // The requests that are in flight together may arrive in any order.
  const int64_t largest = std::max(largest_access_, access.length());
  const int64_t leeway = bytes_ == 0 ? 0 : std::max(kLeeway, kRequestsAhead * largest);
  return access.begin >= start_ && std::abs(access.begin - position_) <= leeway;
}

bool Stream::IsEndedBy(ByteRange access, int64_t size) const {
  return bytes_ == 0 || position_ >= size || access.begin == start_;
}

bool Stream::sequential() const {
  if (start_ == 0) return bytes_ * 2 >= position_ || bytes_ >= kShortestRun;
  return bytes_ >= kShortestRun && bytes_ > largest_access_;
}

AccessPattern Stream::PatternIn(int64_t size) const {
  if (std::max(size, position_) <= kLargestSmallFile) return AccessPattern::kSmallFile;
  return sequential() ? AccessPattern::kStream : AccessPattern::kScattered;
}

bool Stream::MayBeCatchingUp(ByteRange access, int64_t size) const {
  // At the end of the file, an access far behind is more likely to start a second pass.
  const int64_t earliest = position_ >= size ? passed_to_ : position_ - kLongestPrefetch;
  return sequential() && access.begin < position_ && access.begin >= std::max(earliest, start_) &&
         (access.begin >= caught_up_to_ || steps_back_ < kMostStepsBack);
}

void Stream::CatchUp(ByteRange access) {
  if (access.begin < caught_up_to_) ++steps_back_;
  caught_up_to_ = access.end;
  Extend(access);
}

ByteRange Stream::TakeReadAhead(int64_t widest) {
  if (!sequential() || bytes_ < kBlockSize / 2) return {};
  const int64_t window = std::min({bytes_ * 4, widest, kWholeFile.end - position_});
  const ByteRange range{std::max(read_ahead_to_, position_), BlockStart(position_ + window)};
  // Topping the window up in large steps makes for large reads.
  const int64_t step = window < 2 * kLargeRead ? window / 4 : std::max(window / 4, kLargeRead);
  if (range.length() < step) return {};
  read_ahead_to_ = range.end;
  return range;
}

ByteRange Stream::TakePassed() {
  const int64_t lag = std::max(kShortestRun, (kRequestsAhead + 1) * largest_access_);
  const int64_t end = BlockStart(position_ - lag);
  if (!sequential() || end - passed_to_ < kPassedStep) return {};
  return {std::exchange(passed_to_, end), end};
}

ByteRange Stream::Finish() {
  if (!sequential()) return {};
  return {std::exchange(passed_to_, position_), position_};
}

void Stream::Extend(ByteRange access) {
  // Count only bytes beyond the position, so that rereading does not lengthen the run.
  bytes_ += std::clamp<int64_t>(access.end - position_, 0, access.length());
  if (access.end > position_) steps_back_ = 0;
  position_ = std::max(position_, access.end);
  largest_access_ = std::max(largest_access_, access.length());
}

}  // namespace truce
