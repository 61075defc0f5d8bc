// Which pages of an object have been written since they were last clean.
//
// Pages are mapped write-protected, and the kernel notes the first write by itself. That mark is
// lost at eviction, so we read it just before. A write can still come between that read and the
// eviction, so each evicted page is also compared with a keyed hash of its clean content.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include <functional>

#include "vmarb/user/pager/objects/object_link.h"
#include "vmarb/user/pager/process/process_view.h"

namespace truce {

class DirtyTracker {
 public:
  // `dirtied` is called with a page that was clean.
  DirtyTracker(const ObjectLink& link, const ProcessView& view, std::function<void(Range)> dirtied);

  // The pager has, or is about to get, this content of the page.
  void MarkClean(Range page, const std::byte* content);
  void Forget(Range page);
  void ReadMarks(Range range);
  void Compare(Range taken, const std::byte* content);

  const RangeSet& pages() const { return dirty_; }

 private:
  uint64_t Hash(const std::byte* frame) const;
  void MarkDirty(Range page);

  const ObjectLink& link_;
  const ProcessView& view_;
  const std::function<void(Range)> dirtied_;
  const uint64_t key_;
  RangeSet dirty_;
  // By the address of each clean page: one hash for each of its frames.
  absl::flat_hash_map<uint64_t, absl::InlinedVector<uint64_t, 2>> hashes_;
};

}  // namespace truce
