#include "cache/memory/slab.h"

#include <sys/mman.h>

#include <cstdint>

namespace truce {

std::byte* MapSlabs(int64_t count) {
  const int64_t size = count * kSlabSize;
  void* const mapped = mmap(nullptr, size + kSlabSize, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
  const int64_t before = kSlabSize - reinterpret_cast<intptr_t>(mapped) % kSlabSize;
  std::byte* const slabs = static_cast<std::byte*>(mapped) + before;
  munmap(mapped, before);
  if (before < kSlabSize) munmap(slabs + size, kSlabSize - before);
  // The kernel would otherwise fill holes to make huge pages, and a child has no use for any.
  madvise(slabs, size, MADV_NOHUGEPAGE);
  madvise(slabs, size, MADV_DONTFORK);
  return slabs;
}

void PopulateSlab(std::byte* slab) {
  madvise(slab, kSlabSize, MADV_HUGEPAGE);
  *static_cast<volatile std::byte*>(slab) = std::byte{0};
  madvise(slab, kSlabSize, MADV_NOHUGEPAGE);
}

void Vacate(std::byte* pages, int64_t size) {
  // A huge page stays whole for as long as any of it is mapped, unless this advice splits it.
  madvise(pages, size, MADV_COLD);
  madvise(pages, size, MADV_DONTNEED);
}

}  // namespace truce
