#include "cache/page_pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <utility>

#include "base/check.h"

namespace truce {
namespace {

constexpr int64_t kRegionSize = MiB(16).count();

std::byte* MapRegion() {
  void* region = mmap(nullptr, kRegionSize, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  TRUCE_CHECK(region != MAP_FAILED);
  // A huge page would be resident for the sake of one frame, and a child has no use for any.
  madvise(region, kRegionSize, MADV_NOHUGEPAGE);
  madvise(region, kRegionSize, MADV_DONTFORK);
  return static_cast<std::byte*>(region);
}

}  // namespace

PagePool::~PagePool() {
  for (std::byte* region : regions_) munmap(region, kRegionSize);
}

Page PagePool::Allocate() {
  return {Take(), [this](std::byte* page) { Free(page); }};
}

Page PagePool::Zeros() {
  alignas(kFrameSize) static std::array<std::byte, kFrameSize> zeros;
  return {Page(), zeros.data()};
}

void PagePool::Trim() {
  // Going well below the limit makes for few calls with long runs.
  if (spare_count_ > spare_limit_) TrimTo(spare_limit_ * 3 / 4);
}

void PagePool::TrimIfIdle() {
  bool idle = false;
  {
    const MutexLock lock(mutex_);
    idle = std::exchange(idle_, true);
  }
  if (idle) TrimTo(0);
}

Frames PagePool::in_use() const {
  const MutexLock lock(mutex_);
  return Frames(in_use_);
}

std::byte* PagePool::Take() {
  const MutexLock lock(mutex_);
  if (spare_.empty() && vacant_.empty()) {
    std::byte* region = regions_.emplace_back(MapRegion());
    for (int64_t at = kRegionSize - kFrameSize; at >= 0; at -= kFrameSize) {
      vacant_.push_back(region + at);
    }
  }
  std::vector<std::byte*>& source = spare_.empty() ? vacant_ : spare_;
  std::byte* page = source.back();
  source.pop_back();
  spare_count_.store(std::ssize(spare_), std::memory_order_relaxed);
  ++in_use_;
  idle_ = false;
  return page;
}

void PagePool::Free(std::byte* page) {
  const MutexLock lock(mutex_);
  spare_.push_back(page);
  spare_count_.store(std::ssize(spare_), std::memory_order_relaxed);
  --in_use_;
}

void PagePool::TrimTo(size_t keep) {
  std::vector<std::byte*> surplus;
  {
    const MutexLock lock(mutex_);
    if (spare_.size() <= keep) return;
    surplus.assign(spare_.begin() + static_cast<ptrdiff_t>(keep), spare_.end());
    spare_.resize(keep);
    spare_count_ = std::ssize(spare_);
  }
  std::ranges::sort(surplus);
  for (size_t first = 0, end = 0; first < surplus.size(); first = end) {
    end = first + 1;
    while (end < surplus.size() && surplus[end] == surplus[end - 1] + kFrameSize) ++end;
    madvise(surplus[first], (end - first) * kFrameSize, MADV_DONTNEED);
  }
  const MutexLock lock(mutex_);
  vacant_.insert(vacant_.end(), surplus.rbegin(), surplus.rend());
}

}  // namespace truce
