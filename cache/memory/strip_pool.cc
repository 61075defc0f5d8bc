#include "cache/memory/strip_pool.h"

#include <sys/mman.h>

#include <cstdint>

#include "cache/memory/slab.h"

namespace truce {
namespace {

constexpr int64_t kSlabStrips = kSlabSize / kStripSize;
// Each slab is a separate mapping, and by default a process may have 65,530 mappings.
constexpr size_t kMostSlabs = 4096;

std::byte* SlabOf(std::byte* address) {
  return address - reinterpret_cast<uintptr_t>(address) % kSlabSize;
}

}  // namespace

std::vector<std::byte*> StripPool::Take(int64_t count) {
  std::vector<std::byte*> strips;
  strips.reserve(count);
  do {
    const MutexLock lock(mutex_);
    for (; std::ssize(strips) < count && !spare_.empty(); ++in_use_) {
      strips.push_back(spare_.extract(spare_.begin()).value());
    }
    spare_count_ = std::ssize(spare_);
    if (std::ssize(strips) == count || slabs_.size() >= kMostSlabs) break;
  } while (AddSlab());
  return strips;
}

void StripPool::Free(std::byte* strip) {
  const MutexLock lock(mutex_);
  spare_.insert(strip);
  --in_use_;
  spare_count_ = std::ssize(spare_);
}

void StripPool::TrimTo(Frames keep) {
  std::vector<std::byte*> surplus;  // From high to low.
  {
    const MutexLock lock(mutex_);
    while (Frames(std::ssize(spare_) * kStripPages) > keep) {
      surplus.push_back(spare_.extract(std::prev(spare_.end())).value());
    }
    spare_count_ = std::ssize(spare_);
  }
  for (auto next = surplus.begin(); next != surplus.end();) {
    const auto last = next;
    std::byte* first = *next++;
    while (next != surplus.end() && first != SlabOf(first) && *next + kStripSize == first) {
      first = *next++;
    }
    Release(first, next - last);
  }
}

bool StripPool::AddSlab() {
  std::byte* const slab = MapSlabs(1);
  if (slab == nullptr) return false;
  PopulateSlab(slab);
  const MutexLock lock(mutex_);
  slabs_[slab] = kSlabStrips;
  for (int64_t at = 0; at < kSlabSize; at += kStripSize) spare_.insert(slab + at);
  return true;
}

void StripPool::Release(std::byte* first, int64_t count) {
  if (count < kSlabStrips) Vacate(first, count * kStripSize);
  std::byte* const slab = SlabOf(first);
  {
    const MutexLock lock(mutex_);
    if ((slabs_[slab] -= count) > 0) return;
    slabs_.erase(slab);
  }
  munmap(slab, kSlabSize);
}

}  // namespace truce
