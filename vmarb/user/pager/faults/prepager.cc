#include "vmarb/user/pager/faults/prepager.h"

#include <algorithm>

namespace truce {

Range Prepager::WindowFor(uint64_t page) {
  constexpr uint64_t kGrowth = 4;
  // A fault continues a stream if it is within one window size of the last window, or four pages.
  const auto reach = [](Range last) { return std::max(last.size(), 4 * kPageSize); };
  auto* stream = std::ranges::find_if(streams_, [&](Range last) {
    return !last.empty() && page + reach(last) >= last.begin && page < last.end + reach(last);
  });

  Range window = Range::OfPages(page, 1);
  if (stream == streams_.end()) {
    --stream;
  } else if (stream->Contains(page)) {
    return *stream;  // The same fault again, or another thread's.
  } else {
    const uint64_t more = std::min(stream->size() * kGrowth, kRunSize) - kPageSize;
    if (page >= stream->end) window.end += more;
    if (page < stream->begin) window.begin -= std::min(more, window.begin);
  }
  *stream = window;
  std::rotate(streams_.begin(), stream, stream + 1);
  return window;
}

Range Prepager::SweepAhead(uint64_t page) {
  // Restoring a probe marks its run as used, even an idle run past the end of the scan. So keep the
  // distance ahead small compared with the distance scanned.
  constexpr uint64_t kShareAhead = 4;
  constexpr uint64_t kMostAhead = 32 * kRunSize;
  if (page < sweep_.end || page >= sweep_.end + 2 * kRunSize) sweep_.begin = page;
  sweep_.end = page + kPageSize +
               std::min((page - sweep_.begin) / kShareAhead, kMostAhead) / kPageSize * kPageSize;
  return {page + kPageSize, sweep_.end};
}

}  // namespace truce
