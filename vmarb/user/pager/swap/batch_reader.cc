#include "vmarb/user/pager/swap/batch_reader.h"

#include <algorithm>

#include "base/check.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {
namespace {

uint32_t EndBlock(PageBatch::Extent extent) {
  return (extent.offset + extent.size + kPageSize - 1) / kPageSize;
}

}  // namespace

BatchReader::BatchReader(const SwapFile& swap)
    : swap_(swap), pages_(PageBuffer::Allocate(kRunPages)) {
  for (Window& window : windows_) window.memory = PageBuffer::Allocate(kRunPages);
  TRUCE_CHECK(!pages_.empty() && !windows_.back().memory.empty());
}

const std::byte* BatchReader::Read(const Slice& slice, uint32_t more) {
  if (slice.empty()) return nullptr;
  const PageBatch& batch = slice.batch();
  if (batch.tier() == PageBatch::Tier::kHeld) return batch.memory().page(slice.first());
  used_ = true;
  for (uint32_t i = 0; i < slice.pages(); ++i) {
    const uint32_t page = slice.first() + i;
    const uint32_t ahead = slice.pages() - i - 1 + more;
    const Slice* swap_copy = batch.SwapCopyOf(page);
    const bool intact = swap_copy != nullptr
                            ? Unpack(swap_copy->batch(), swap_copy->first(), ahead, pages_.page(i))
                            : Unpack(batch, page, ahead, pages_.page(i));
    if (!intact) return nullptr;
  }
  return pages_.page(0);
}

void BatchReader::Rest() {
  if (!std::exchange(used_, false)) return;
  pages_.Discard(0, kRunPages);
  for (Window& window : windows_) {
    window.memory.Discard(0, kRunPages);
    window.batch = 0;
  }
}

bool BatchReader::Unpack(const PageBatch& batch, uint32_t page, uint32_t more, std::byte* out) {
  const PageBatch::Extent extent = batch.extent(page);
  if (extent.size == 0) return batch.Unpack(page, {}, out);
  const std::byte* packed = batch.tier() == PageBatch::Tier::kOnDisk
                                ? Fetch(batch, page, more)
                                : batch.memory().page(0) + extent.offset;
  return packed != nullptr && batch.Unpack(page, {packed, extent.size}, out);
}

const std::byte* BatchReader::Fetch(const PageBatch& batch, uint32_t page, uint32_t more) {
  const PageBatch::Extent extent = batch.extent(page);
  const uint32_t first_block = extent.offset / kPageSize;
  auto* found = std::ranges::find_if(windows_, [&](const Window& window) {
    return window.batch == batch.id() && window.first_block <= first_block &&
           EndBlock(extent) <= window.end_block;
  });
  if (found == windows_.end()) {
    found = &windows_.back();
    found->batch = 0;
    found->first_block = first_block;
    found->end_block = EndBlock(batch.extent(std::min(page + more, batch.size() - 1)));
    const std::span blocks(found->memory.page(0), (found->end_block - first_block) * kPageSize);
    if (!swap_.Read(batch.slot(), first_block, blocks)) return nullptr;
    found->batch = batch.id();
  }
  std::rotate(windows_.begin(), found, found + 1);
  const Window& window = windows_.front();
  return window.memory.page(0) + (extent.offset - window.first_block * kPageSize);
}

}  // namespace truce
