#include "cache/blocks/block.h"

namespace truce {
namespace {

PageMask LowestPages(int64_t count) {
  if (count >= kBlockPages) return ~PageMask{0};
  return count <= 0 ? 0 : (PageMask{1} << count) - 1;
}

}  // namespace

PageMask PagesIn(int64_t index, ByteRange range) {
  if (range.empty()) return 0;
  const int64_t first = index * kBlockPages;
  return LowestPages(PageFrom(range.end) - first) & ~LowestPages(PageAt(range.begin) - first);
}

ByteRange Block::Span(PageMask pages) const {
  const int64_t first = index * kBlockPages;
  return {StartOfPage(first + std::countr_zero(pages)),
          StartOfPage(first + kBlockPages - std::countl_zero(pages))};
}

Page Block::Get(int64_t page) const {
  const PageMask bit = BitOfPage(page);
  return (held_ & bit) != 0 ? pages_[RankOf(bit)] : nullptr;
}

void Block::Put(int64_t page, Page content) {
  const PageMask bit = BitOfPage(page);
  if ((held_ & bit) != 0) {
    pages_[RankOf(bit)] = std::move(content);
  } else {
    pages_.insert(pages_.begin() + RankOf(bit), std::move(content));
    held_ |= bit;
  }
}

void Block::Drop(PageMask pages) {
  if ((held_ & pages) == 0) return;
  absl::InlinedVector<Page, 1> kept;
  kept.reserve(std::popcount(held_ & ~pages));
  PageMask rest = held_;
  for (Page& page : pages_) {
    if ((pages >> std::countr_zero(rest) & 1) == 0) kept.push_back(std::move(page));
    rest &= rest - 1;
  }
  pages_.swap(kept);
  held_ &= ~pages;
  dirty &= ~pages;
  unread &= ~pages;
  partial &= ~pages;
  patched &= ~pages;
}

}  // namespace truce
