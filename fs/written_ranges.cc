#include "fs/written_ranges.h"

#include <algorithm>
#include <iterator>
#include <utility>

namespace truce {

void WrittenRanges::AddWrite(ByteRange range) {
  if (range.end > appended_.begin) FixAppendsInPlace();
  Insert(range);
}

void WrittenRanges::AddAppend(ByteRange range) {
  // With nothing unsaved, the cache's size is the store's, which may include what others appended.
  if (count() == 0) stored_size_ = range.begin;
  // An append that starts before the end of the last one shows that the last one failed.
  if (appended_.empty() || range.begin < appended_.begin || range.begin > appended_.end) {
    FixAppendsInPlace();
    appended_.begin = range.begin;
  }
  appended_.end = range.end;
}

WrittenRanges::Pieces WrittenRanges::PiecesOf(ByteRange range) {
  Pieces pieces;
  if (!appended_.empty() && range.end > appended_.begin) {
    const bool earlier_bytes_are_covered =
        range.begin <= appended_.begin && stored_size_ <= appended_.begin &&
        (stored_size_ == appended_.begin || range.begin <= stored_size_);
    if (earlier_bytes_are_covered) {
      pieces.appended = {appended_.begin, std::min(appended_.end, range.end)};
    } else {
      FixAppendsInPlace();
    }
  }
  auto next = ranges_.upper_bound(range.begin);
  if (next != ranges_.begin()) --next;
  for (; next != ranges_.end() && next->first < range.end; ++next) {
    const ByteRange piece{std::max(next->first, range.begin), std::min(next->second, range.end)};
    if (!piece.empty()) pieces.in_place.push_back(piece);
  }
  return pieces;
}

void WrittenRanges::NoteSaved(int64_t end) {
  stored_size_ = std::max(stored_size_, end);
  appended_.begin = std::max(appended_.begin, end);
}

void WrittenRanges::NotePartlySaved(int64_t stored_size) {
  Insert({appended_.begin, std::min(appended_.end, stored_size)});
  NoteSaved(stored_size);
}

void WrittenRanges::NoteResized(int64_t stored_size) {
  FixAppendsInPlace();
  stored_size_ = stored_size;
}

void WrittenRanges::Clear() {
  ranges_.clear();
  appended_ = {};
}

void WrittenRanges::KeepOnly(std::span<const ByteRange> kept) {
  for (const auto& [begin, end] : std::exchange(ranges_, {})) {
    for (const ByteRange range : kept) {
      Insert({std::max(begin, range.begin), std::min(end, range.end)});
    }
  }
}

void WrittenRanges::Insert(ByteRange range) {
  if (range.empty()) return;
  auto next = ranges_.upper_bound(range.begin);
  if (next != ranges_.begin() && std::prev(next)->second >= range.begin) --next;
  while (next != ranges_.end() && next->first <= range.end) {
    range = {std::min(range.begin, next->first), std::max(range.end, next->second)};
    next = ranges_.erase(next);
  }
  ranges_.emplace_hint(next, range.begin, range.end);
}

void WrittenRanges::FixAppendsInPlace() { Insert(std::exchange(appended_, {})); }

}  // namespace truce
