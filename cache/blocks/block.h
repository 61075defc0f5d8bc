// A block: 64 pages of a file that age and leave together, and where each of them is.
//
// Invariants:
//  1. `dirty`, `saving` and `unread` pages are held. A `loading` page is not.
//  2. Every page that the kernel caches is `mapped`, or has an unmapping on its way. A mapped page
//     may be missing there: the kernel drops pages without a word.
//  3. A held page is the truth. Any other is as the store has it.
//  4. A held page has zeros beyond the end of the file.

#pragma once

#include <absl/base/thread_annotations.h>
#include <absl/container/inlined_vector.h>

#include <bit>
#include <map>
#include <memory>

#include "cache/kernel/kernel_cache.h"
#include "cache/kernel/refetch_log.h"
#include "cache/memory/page_pool.h"
#include "vmarb/core/paging_queues.h"

namespace truce {

// One bit for each page of a block.
using PageMask = uint64_t;

inline constexpr int64_t kBlockPages = 64;
inline constexpr int64_t kBlockSize = kBlockPages * kFrameSize;

constexpr int64_t BlockAt(int64_t offset) { return offset / kBlockSize; }
constexpr int64_t BlockOfPage(int64_t page) { return page / kBlockPages; }
constexpr PageMask BitOfPage(int64_t page) { return PageMask{1} << (page % kBlockPages); }
constexpr Frames FramesOf(PageMask pages) { return Frames(std::popcount(pages)); }

// The pages of block `index` that `range` touches.
PageMask PagesIn(int64_t index, ByteRange range);

struct BlockMap;

class Block : public QueuedRun {
 public:
  Block(BlockMap& map, int64_t block_index) : owner(map), index(block_index) {}

  PageMask held() const { return held_; }
  // Pages with a copy here and one in the kernel, though one would do.
  PageMask duplicated() const { return held_ & mapped & ~(dirty | saving | unread); }
  bool clean() const { return (dirty | saving) == 0; }
  Frames own_copies() const { return FramesOf(held_ | loading); }
  Frames footprint() const { return own_copies() + FramesOf(mapped); }
  // From the first to the last of `pages`, which is not empty.
  ByteRange Span(PageMask pages) const;

  // These take the page's number in the file. Get gives null for a page that is not held.
  Page Get(int64_t page) const;
  void Put(int64_t page, Page content);
  // Lets go of our copies, changed or not.
  void Drop(PageMask pages);

  BlockMap& owner;
  const int64_t index;

  PageMask mapped = 0;   // In the kernel's cache.
  PageMask dirty = 0;    // Newer than in the store.
  PageMask saving = 0;   // Being written to the store.
  PageMask loading = 0;  // Being read from the store.
  PageMask unread = 0;   // Loaded, and not yet asked for.
  // The queue that it joins when it is clean.
  Queue home = Queue::kActive;
  // How many of its frames were counted as our own copies.
  uint8_t buffers = 0;

 private:
  ptrdiff_t RankOf(PageMask bit) const { return std::popcount(held_ & (bit - 1)); }

  PageMask held_ = 0;
  absl::InlinedVector<Page, 1> pages_;  // The held ones, in order.
};

// The blocks of one file.
struct BlockMap {
  Block* Find(int64_t index);

  // Visits the blocks that `range` touches. The visitor may erase the one that it is given.
  // It runs under the caller's lock, which clang cannot see from here.
  template <typename Visitor>
  void ForEachIn(ByteRange range, Visitor visit) ABSL_NO_THREAD_SAFETY_ANALYSIS {
    if (range.empty()) return;
    auto next = blocks.lower_bound(BlockAt(range.begin));
    while (next != blocks.end() && next->first <= BlockAt(range.end - 1)) visit((next++)->second);
  }

  const FileIdentity identity;
  std::map<int64_t, Block> blocks;
  Frames resident;
  RefetchLog refetches;
};

}  // namespace truce
