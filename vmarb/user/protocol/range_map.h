#pragma once

#include <cstdint>
#include <map>
#include <utility>
#include <vector>

#include "base/units.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

// Values for ranges of pages that do not overlap. When a range is cut, each piece gets
// `value.Sub(first_page, pages)`, which is why an ordinary interval map will not do.
template <typename T>
class RangeMap {
 public:
  struct Entry {
    Range range;
    T value;
  };

  // Replaces whatever was there.
  void Insert(Range range, T value) {
    if (range.empty()) return;
    Erase(range);
    entries_.emplace(range.end, Entry{range, std::move(value)});
  }

  void Erase(Range range) {
    auto next = entries_.upper_bound(range.begin);
    while (next != entries_.end() && next->second.range.Overlaps(range)) {
      const Entry cut = std::move(next->second);
      next = entries_.erase(next);
      for (const Range rest : {Range{cut.range.begin, range.begin}, {range.end, cut.range.end}}) {
        if (!rest.empty()) entries_.emplace_hint(next, rest.end, Piece(cut, rest));
      }
    }
  }

  // Moves what is in `from` so that it starts at `to`, over whatever was there.
  void Move(Range from, uint64_t to) {
    std::vector<Entry> moving = Within(from);
    Erase(from);
    Erase({to, to + from.size()});
    for (Entry& entry : moving) {
      Insert(Range::OfPages(entry.range.begin - from.begin + to, entry.range.pages()),
             std::move(entry.value));
    }
  }

  // Copies of the entries, cut to `range`.
  std::vector<Entry> Within(Range range) const {
    std::vector<Entry> found;
    for (auto next = entries_.upper_bound(range.begin);
         next != entries_.end() && next->second.range.Overlaps(range); ++next) {
      found.push_back(Piece(next->second, next->second.range.Clip(range)));
    }
    return found;
  }

  // The entry that holds `address`, or else the next one, or null.
  const Entry* AtOrAfter(uint64_t address) const {
    const auto found = entries_.upper_bound(address);
    return found == entries_.end() ? nullptr : &found->second;
  }

  bool Overlaps(Range range) const {
    const Entry* entry = AtOrAfter(range.begin);
    return entry != nullptr && entry->range.Overlaps(range);
  }

  // The parts of `range` that have no value.
  std::vector<Range> Gaps(Range range) const {
    std::vector<Range> gaps;
    for (const Entry* next = AtOrAfter(range.begin); next != nullptr && next->range.Overlaps(range);
         next = AtOrAfter(range.begin)) {
      if (range.begin < next->range.begin) gaps.push_back({range.begin, next->range.begin});
      range.begin = next->range.end;
    }
    if (!range.empty()) gaps.push_back(range);
    return gaps;
  }

  template <typename Visit>
  void ForEach(Visit visit) const {
    for (const auto& [end, entry] : entries_) visit(entry);
  }

  bool empty() const { return entries_.empty(); }
  void clear() { entries_.clear(); }

 private:
  static Entry Piece(const Entry& whole, Range part) {
    return {part, whole.value.Sub((part.begin - whole.range.begin) / kPageSize, part.pages())};
  }

  std::map<uint64_t, Entry> entries_;  // By the end of the range.
};

struct NoValue {
  static NoValue Sub(uint64_t /*first*/, uint64_t /*pages*/) { return {}; }
};
using RangeSet = RangeMap<NoValue>;

inline constexpr Range kAllAddresses = {0, uint64_t{1} << 56};

// The run that holds `address`.
constexpr Range RunAround(uint64_t address, uint64_t run_size = kRunSize) {
  return {address / run_size * run_size, address / run_size * run_size + run_size};
}

constexpr Frames FramesOf(Range range) { return Frames(static_cast<int64_t>(range.pages())); }

inline Frames FramesIn(const RangeSet& set, Range range) {
  Frames frames;
  for (const auto& entry : set.Within(range)) frames += FramesOf(entry.range);
  return frames;
}

// Adds `range` at the end of `ranges`, joined to the last if they touch.
inline void Append(std::vector<Range>& ranges, Range range) {
  if (range.empty()) return;
  if (ranges.empty() || ranges.back().end != range.begin) ranges.push_back(range);
  ranges.back().end = range.end;
}

}  // namespace truce
