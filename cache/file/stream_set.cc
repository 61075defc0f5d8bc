#include "cache/file/stream_set.h"

#include <algorithm>

namespace truce {
namespace {

constexpr size_t kMostStreams = 32;

}  // namespace

int StreamSet::CountSequential() const {
  return static_cast<int>(std::ranges::count_if(streams_, &Stream::sequential));
}

ByteRange StreamSet::Advance(ByteRange access, int64_t size) {
  MakeCurrent(Choose(access, size));
  return current().Advance(access, size);
}

bool StreamSet::MayBeCatchingUp(ByteRange access, int64_t size) const {
  return std::ranges::any_of(
      streams_, [&](const Stream& stream) { return stream.MayBeCatchingUp(access, size); });
}

void StreamSet::CatchUp(ByteRange access, int64_t size) {
  const auto found = std::ranges::find_if(
      streams_, [&](const Stream& stream) { return stream.MayBeCatchingUp(access, size); });
  MakeCurrent(found - streams_.begin());
  current().CatchUp(access);
}

size_t StreamSet::Choose(ByteRange access, int64_t size) {
  if (current().IsContinuedBy(access) || current().IsEndedBy(access, size)) return 0;
  // A short run must be continued exactly. With many of them, random accesses often land near one.
  for (size_t i = 1; i < streams_.size(); ++i) {
    const Stream& stream = streams_[i];
    if (stream.sequential() ? stream.IsContinuedBy(access) : stream.position() == access.begin) {
      return i;
    }
  }
  if (streams_.size() < kMostStreams) streams_.emplace_back();
  streams_.back() = Stream();
  return streams_.size() - 1;
}

void StreamSet::MakeCurrent(size_t index) {
  std::rotate(streams_.begin(), streams_.begin() + index, streams_.begin() + index + 1);
}

}  // namespace truce
