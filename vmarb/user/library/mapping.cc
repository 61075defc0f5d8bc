#include "vmarb/user/library/mapping.h"

#include <sys/mman.h>

#include <cerrno>
#include <cstdint>

#include "vmarb/user/library/failure.h"

namespace truce::library {
namespace {

constexpr int kPrivate = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;

}  // namespace

Mapping::Mapping(void* data, size_t size) : data_(static_cast<std::byte*>(data)), size_(size) {
  if (data == MAP_FAILED) FailTo("map the object", errno);
}

Mapping Mapping::OfFile(int fd, size_t size, int protection) {
  return {mmap(nullptr, size, protection, MAP_SHARED, fd, 0), size};
}

Mapping Mapping::Anonymous(size_t size, size_t alignment, int protection) {
  // Map it PROT_NONE until after the munlock below. Under mlockall, the kernel would otherwise
  // populate it with zero-filled pages.
  Mapping mapping(mmap(nullptr, size + alignment, PROT_NONE, kPrivate, -1, 0), size);
  const size_t skip = -reinterpret_cast<uintptr_t>(mapping.data_) % alignment;
  if (skip > 0) munmap(mapping.data_, skip);
  mapping.data_ += skip;
  munmap(mapping.data_ + size, alignment - skip);
  munlock(mapping.data_, size);
  madvise(mapping.data_, size, MADV_NOHUGEPAGE);
  mapping.KeepFromChildren();
  mapping.Protect(protection);
  return mapping;
}

Mapping::~Mapping() {
  if (size_ > 0) munmap(data_, size_);
}

void Mapping::Protect(int protection) const {
  if (mprotect(data_, size_, protection) != 0) FailTo("set the object's protection", errno);
}

void Mapping::KeepFromChildren() const {
  if (madvise(data_, size_, MADV_DONTFORK) != 0) FailTo("map the object", errno);
}

void Mapping::Retire() {
  static_cast<void>(mmap(data_, std::exchange(size_, 0), PROT_NONE, kPrivate | MAP_FIXED, -1, 0));
}

}  // namespace truce::library
