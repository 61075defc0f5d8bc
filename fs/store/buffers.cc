#include "fs/store/buffers.h"

#include <algorithm>
#include <cstring>

#include "base/check.h"
#include "fs/store/store.h"

namespace truce {

int64_t SizeOf(Buffers buffers) {
  size_t size = 0;
  for (const iovec& buffer : buffers) size += buffer.iov_len;
  return static_cast<int64_t>(size);
}

BufferList Slice(Buffers buffers, int64_t start, int64_t length) {
  BufferList slice;
  for (const iovec& buffer : buffers) {
    if (length == 0) break;
    const auto size = static_cast<int64_t>(buffer.iov_len);
    if (start >= size) {
      start -= size;
      continue;
    }
    const int64_t taken = std::min(length, size - start);
    slice.push_back({static_cast<char*>(buffer.iov_base) + start, static_cast<size_t>(taken)});
    length -= taken;
    start = 0;
  }
  return slice;
}

bool IsAligned(Buffers buffers) {
  return std::ranges::all_of(buffers, [](const iovec& buffer) {
    return (reinterpret_cast<uintptr_t>(buffer.iov_base) | buffer.iov_len) % kStoreAlignment == 0;
  });
}

int64_t Scatter(std::string_view bytes, Buffers buffers) {
  size_t done = 0;
  for (const iovec& buffer : buffers) {
    done += bytes.copy(static_cast<char*>(buffer.iov_base), buffer.iov_len, done);
  }
  return static_cast<int64_t>(done);
}

void Gather(Buffers buffers, char* out) {
  for (const iovec& buffer : buffers) {
    out = std::copy_n(static_cast<const char*>(buffer.iov_base), buffer.iov_len, out);
  }
}

void FillWithZeros(Buffers buffers) {
  for (const iovec& buffer : buffers) std::memset(buffer.iov_base, 0, buffer.iov_len);
}

AlignedBuffer::AlignedBuffer(int64_t size)
    : data_(static_cast<char*>(std::aligned_alloc(kStoreAlignment, size)), &std::free) {
  TRUCE_CHECK(data_ != nullptr);
}

}  // namespace truce
