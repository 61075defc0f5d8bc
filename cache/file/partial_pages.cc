#include "cache/file/partial_pages.h"

#include <algorithm>

namespace truce {

bool PartialPages::AddKnownBytes(int64_t page, ByteRange range) {
  const int64_t begin = std::clamp<int64_t>(range.begin - StartOfPage(page), 0, kFrameSize);
  const int64_t end = std::clamp<int64_t>(range.end - StartOfPage(page), begin, kFrameSize);
  ByteMask& known = known_[page];
  known |= ~ByteMask() >> (kFrameSize - (end - begin)) << begin;
  if (!known.all()) return false;
  known_.erase(page);
  return true;
}

void PartialPages::Merge(int64_t page, const std::byte* partial, std::byte* loaded) {
  const ByteMask& known = known_.at(page);
  for (size_t i = 0; i < known.size(); ++i) {
    if (known[i]) loaded[i] = partial[i];
  }
  known_.erase(page);
}

void PartialPages::Erase(ByteRange range) {
  if (known_.empty() || range.empty()) return;
  known_.erase(known_.lower_bound(PageAt(range.begin)), known_.lower_bound(PageFrom(range.end)));
}

}  // namespace truce
