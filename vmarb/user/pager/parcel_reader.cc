#include "vmarb/user/pager/parcel_reader.h"

#include <algorithm>

#include "base/check.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {
namespace {

uint32_t EndBlock(Parcel::Extent extent) {
  return (extent.offset + extent.size + kPageSize - 1) / kPageSize;
}

}  // namespace

ParcelReader::ParcelReader(const SwapFile& swap)
    : swap_(swap), pages_(PageBuffer::Allocate(kRunPages)) {
  for (Window& window : windows_) window.memory = PageBuffer::Allocate(kRunPages);
  TRUCE_CHECK(!pages_.empty() && !windows_.back().memory.empty());
}

const std::byte* ParcelReader::Read(const Slice& slice, uint32_t more) {
  const Parcel& parcel = slice.parcel();
  if (parcel.tier() == Parcel::Tier::kHeld) return parcel.memory().page(slice.first());
  used_ = true;
  for (uint32_t i = 0; i < slice.pages(); ++i) {
    const uint32_t page = slice.first() + i;
    const uint32_t ahead = slice.pages() - i - 1 + more;
    const Slice* twin = parcel.TwinOf(page);
    const bool intact = twin != nullptr
                            ? Unpack(twin->parcel(), twin->first(), ahead, pages_.page(i))
                            : Unpack(parcel, page, ahead, pages_.page(i));
    if (!intact) return nullptr;
  }
  return pages_.page(0);
}

void ParcelReader::Rest() {
  if (!std::exchange(used_, false)) return;
  pages_.Discard(0, kRunPages);
  for (Window& window : windows_) {
    window.memory.Discard(0, kRunPages);
    window.parcel = 0;
  }
}

bool ParcelReader::Unpack(const Parcel& parcel, uint32_t page, uint32_t more, std::byte* out) {
  const Parcel::Extent extent = parcel.extent(page);
  if (extent.size == 0) return parcel.Unpack(page, {}, out);
  const std::byte* packed = parcel.tier() == Parcel::Tier::kOnDisk
                                ? Fetch(parcel, page, more)
                                : parcel.memory().page(0) + extent.offset;
  return packed != nullptr && parcel.Unpack(page, {packed, extent.size}, out);
}

const std::byte* ParcelReader::Fetch(const Parcel& parcel, uint32_t page, uint32_t more) {
  const Parcel::Extent extent = parcel.extent(page);
  const uint32_t first_block = extent.offset / kPageSize;
  auto* found = std::ranges::find_if(windows_, [&](const Window& window) {
    return window.parcel == parcel.id() && window.first_block <= first_block &&
           EndBlock(extent) <= window.end_block;
  });
  if (found == windows_.end()) {
    found = &windows_.back();
    found->parcel = 0;
    found->first_block = first_block;
    found->end_block = EndBlock(parcel.extent(std::min(page + more, parcel.size() - 1)));
    const std::span blocks(found->memory.page(0), (found->end_block - first_block) * kPageSize);
    if (!swap_.Read(parcel.slot(), first_block, blocks)) return nullptr;
    found->parcel = parcel.id();
  }
  std::rotate(windows_.begin(), found, found + 1);
  const Window& window = windows_.front();
  return window.memory.page(0) + (extent.offset - window.first_block * kPageSize);
}

}  // namespace truce
