#include "vmarb/user/pager/swap/page_buffer.h"

#include <sys/mman.h>

#include <array>
#include <cstring>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

bool IsZeroPage(const std::byte* page) {
  static constexpr std::array<std::byte, kPageSize> kZeros{};
  return std::memcmp(page, kZeros.data(), kPageSize) == 0;
}

PageBuffer PageBuffer::Allocate(size_t pages) {
  PageBuffer buffer;
  void* data = mmap(nullptr, pages * kPageSize, PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (data == MAP_FAILED) return buffer;
  buffer.data_ = static_cast<std::byte*>(data);
  buffer.pages_ = pages;
  return buffer;
}

std::byte* PageBuffer::page(size_t index) const { return data_ + index * kPageSize; }

void PageBuffer::Truncate(size_t pages) {
  if (pages >= pages_) return;
  // munmap fails if it would exceed the limit on mappings. Free the frames anyway.
  if (munmap(page(pages), (pages_ - pages) * kPageSize) != 0) Discard(pages, pages_ - pages);
  pages_ = pages;
}

void PageBuffer::Populate() const { madvise(data_, pages_ * kPageSize, MADV_POPULATE_WRITE); }

void PageBuffer::Discard(size_t first, size_t count) const {
  madvise(page(first), count * kPageSize, MADV_DONTNEED);
}

}  // namespace truce
