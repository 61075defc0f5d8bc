#include "vmarb/user/pager/objects/dirty_tracker.h"

#include <xxhash.h>

#include "vmarb/user/pager/faults/secret_number.h"

namespace truce {

DirtyTracker::DirtyTracker(const ObjectLink& link, const ProcessView& view,
                           std::function<void(Range)> dirtied)
    : link_(link), view_(view), dirtied_(std::move(dirtied)), key_(SecretNumber()) {}

void DirtyTracker::MarkClean(Range page, const std::byte* content) {
  Forget(page);
  auto& hashes = hashes_[page.begin];
  for (uint64_t i = 0; i < page.pages(); ++i) hashes.push_back(Hash(content + i * kPageSize));
}

void DirtyTracker::Forget(Range page) {
  dirty_.Erase(page);
  hashes_.erase(page.begin);
}

void DirtyTracker::ReadMarks(Range range) {
  for (const Range written : view_.Written(range)) {
    for (const Range page : link_.PagesIn(written)) MarkDirty(page);
  }
}

void DirtyTracker::Compare(Range taken, const std::byte* content) {
  for (uint64_t frame = taken.begin; frame < taken.end; frame += kPageSize, content += kPageSize) {
    const Range page = link_.PageAround(frame);
    const auto clean = hashes_.find(page.begin);
    if (clean != hashes_.end() &&
        clean->second[(frame - page.begin) / kPageSize] != Hash(content)) {
      MarkDirty(page);
    }
  }
}

uint64_t DirtyTracker::Hash(const std::byte* frame) const {
  return XXH3_64bits_withSeed(frame, kPageSize, key_);
}

void DirtyTracker::MarkDirty(Range page) {
  if (dirty_.Overlaps(page)) return;
  dirty_.Insert(page, {});
  hashes_.erase(page.begin);
  dirtied_(page);
}

}  // namespace truce
