#include "cache/memory/file_pages.h"

#include <algorithm>
#include <cstring>

namespace truce {

ByteRange RangeOf(int64_t offset, std::span<const iovec> data) {
  ByteRange range{offset, offset};
  for (const iovec& buffer : data) range.end += static_cast<int64_t>(buffer.iov_len);
  return range;
}

FilePages FilePages::Allocate(PagePool& pool, ByteRange range) {
  return {range, pool.AllocateRun(range.empty() ? 0 : PageFrom(range.end) - PageAt(range.begin))};
}

FilePages FilePages::CopyOf(PagePool& pool, int64_t offset, std::span<const iovec> buffers) {
  FilePages data = Allocate(pool, RangeOf(offset, buffers));
  size_t at = offset % kFrameSize;
  for (const iovec& buffer : buffers) {
    for (size_t done = 0; done < buffer.iov_len;) {
      const size_t count = std::min<size_t>(buffer.iov_len - done, kFrameSize - at % kFrameSize);
      std::memcpy(data.pages[at / kFrameSize].get() + at % kFrameSize,
                  static_cast<const std::byte*>(buffer.iov_base) + done, count);
      done += count;
      at += count;
    }
  }
  return data;
}

std::vector<iovec> FilePages::Buffers() const {
  std::vector<iovec> buffers;
  buffers.reserve(pages.size());
  for (int64_t at = range.begin; at < range.end;) {
    std::byte* data = pages[PageAt(at) - first_page()].get() + at % kFrameSize;
    const int64_t count = std::min(range.end - at, kFrameSize - at % kFrameSize);
    if (!buffers.empty() &&
        static_cast<std::byte*>(buffers.back().iov_base) + buffers.back().iov_len == data) {
      buffers.back().iov_len += count;
    } else {
      buffers.push_back({data, static_cast<size_t>(count)});
    }
    at += count;
  }
  return buffers;
}

}  // namespace truce
