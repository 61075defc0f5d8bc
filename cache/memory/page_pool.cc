#include "cache/memory/page_pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

#include "base/check.h"
#include "cache/memory/slab.h"

namespace truce {
namespace {

constexpr int64_t kRegionSlabs = 8;

struct FreeStrip {
  void operator()(std::byte* strip) const { pool.Free(strip); }
  StripPool& pool;
};

}  // namespace

PagePool::~PagePool() {
  for (std::byte* region : regions_) munmap(region, kRegionSlabs * kSlabSize);
}

Page PagePool::Allocate() {
  return {Take(), [this](std::byte* page) { Free(page); }};
}

std::vector<Page> PagePool::AllocateRun(int64_t count) {
  std::vector<Page> pages;
  pages.reserve(count);
  if (count >= kStripPages && roomy()) {
    idle_ = false;
    for (std::byte* memory : strips_.Take(count / kStripPages)) {
      const Page strip(memory, FreeStrip{strips_});
      for (int64_t at = 0; at < kStripSize; at += kFrameSize)
        pages.emplace_back(strip, memory + at);
    }
  }
  while (std::ssize(pages) < count) pages.push_back(Allocate());
  return pages;
}

bool PagePool::IsInStrip(const Page& page) { return std::get_deleter<FreeStrip>(page) != nullptr; }

Page PagePool::Isolate(Page page) {
  if (!IsInStrip(page)) return page;
  Page copy = Allocate();
  std::memcpy(copy.get(), page.get(), kFrameSize);
  return copy;
}

Page PagePool::Zeros() {
  alignas(kFrameSize) static std::array<std::byte, kFrameSize> zeros;
  return {Page(), zeros.data()};
}

void PagePool::Trim() {
  // Trim well below the limit, so that memory goes back in a few large calls.
  if (spare_count_ > spare_limit_) TrimTo(spare_limit_ * 3 / 4);
  if (strips_.spare() > Frames(spare_limit_)) strips_.TrimTo(Frames(spare_limit_ * 3 / 4));
}

void PagePool::TrimIfIdle() {
  if (!idle_.exchange(true)) return;
  TrimTo(0);
  strips_.TrimTo(Frames(0));
}

Frames PagePool::in_use() const {
  const MutexLock lock(mutex_);
  return Frames(in_use_) + strips_.in_use();
}

bool PagePool::roomy() const { return spare_limit_ * kFrameSize >= 2 * kSlabSize; }

std::byte* PagePool::Take() {
  for (;; Grow()) {
    const MutexLock lock(mutex_);
    std::vector<std::byte*>& source = spare_.empty() ? vacant_ : spare_;
    if (source.empty()) continue;
    std::byte* page = source.back();
    source.pop_back();
    spare_count_.store(std::ssize(spare_), std::memory_order_relaxed);
    ++in_use_;
    idle_.store(false, std::memory_order_relaxed);
    return page;
  }
}

void PagePool::Grow() {
  std::byte* slab = nullptr;
  {
    const MutexLock lock(mutex_);
    if (slabs_ % kRegionSlabs == 0) TRUCE_CHECK(regions_.emplace_back(MapSlabs(kRegionSlabs)));
    slab = regions_.back() + slabs_++ % kRegionSlabs * kSlabSize;
  }
  const bool whole = roomy();
  if (whole) PopulateSlab(slab);
  const MutexLock lock(mutex_);
  for (int64_t at = kSlabSize - kFrameSize; at >= 0; at -= kFrameSize) {
    (whole ? spare_ : vacant_).push_back(slab + at);
  }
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
    Vacate(surplus[first], static_cast<int64_t>(end - first) * kFrameSize);
  }
  const MutexLock lock(mutex_);
  vacant_.insert(vacant_.end(), surplus.rbegin(), surplus.rend());
}

}  // namespace truce
