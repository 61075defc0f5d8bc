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
  // Without MADV_NOHUGEPAGE the kernel would refill freed holes to make huge pages. A forked child
  // needs none of this memory.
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
  // MADV_COLD splits a huge page, which would otherwise stay allocated while any of it is mapped.
  madvise(pages, size, MADV_COLD);
  madvise(pages, size, MADV_DONTNEED);
}

}  // namespace truce
