// A block is 64 consecutive pages of a file that age and are evicted together.
//
// A page can be in two places. It is *held* if the daemon has a copy, and *mapped* if the kernel's
// page cache has one.
//
// Invariants:
//  1. `dirty`, `saving` and `unread` pages are held. A `loading` page is not, unless it is
//     `partial`. A `partial` page is dirty.
//  2. Every page that the kernel caches is `mapped`, or is about to be unmapped. A mapped page may
//     be missing from the kernel, which drops pages without telling us.
//  3. A held page has the file's current content. Any other page is as the store has it.
//  4. A held page has zeros beyond the end of the file.

#pragma once

#include <absl/container/inlined_vector.h>

#include <bit>
#include <boost/intrusive/list_hook.hpp>
#include <cstdint>

#include "cache/common/byte_range.h"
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

// The kind of access that brings pages into the cache.
enum class AccessPattern : uint8_t {
  kScattered,  // Random access to a large file.
  kSmallFile,  // Any access to a small one.
  kStream,     // Sequential access to a large file.
  kWarming,    // The user has asked for the file to be cached.
};

class BlockMap;

// Guarded by the cache lock.
class Block : public QueuedRun {
 public:
  Block(BlockMap& map, int64_t block_index) : owner(map), index(block_index) {}

  PageMask held() const { return held_; }
  // The pages that the store does not have yet.
  PageMask unsaved() const { return dirty | saving; }
  // The cached pages that a program has read or written, as opposed to read-ahead.
  PageMask used() const { return mapped | (held_ & ~unread); }
  // The pages that are both held and mapped, though one copy would do.
  PageMask duplicated() const { return held_ & mapped & ~(unsaved() | unread); }
  bool clean() const { return unsaved() == 0; }
  Frames own_copies() const { return FramesOf(held_ | loading); }
  // What the block is charged for: our copies and the kernel's.
  Frames footprint() const { return own_copies() + FramesOf(mapped); }
  // The bytes from the first to the last of `pages`, which must not be empty.
  ByteRange Span(PageMask pages) const;

  // These take the page's number in the file. Get gives null for a page that is not held.
  Page Get(int64_t page) const;
  void Put(int64_t page, Page content);
  // Frees our copies of these pages, even dirty ones.
  void Drop(PageMask pages);

  BlockMap& owner;
  const int64_t index;

  PageMask mapped = 0;   // In the kernel's cache.
  PageMask dirty = 0;    // Newer than in the store.
  PageMask saving = 0;   // Being written to the store.
  PageMask loading = 0;  // Being read from the store.
  PageMask unread = 0;   // Loaded, and not yet asked for.
  PageMask partial = 0;  // Only some of the bytes are known: see PartialPages.
  // Pages that programs overwrite in part. We keep our copy, which the next such write will need.
  PageMask patched = 0;

  // For the replacement policy.
  AccessPattern first_access = AccessPattern::kScattered;
  bool reused = false;          // It is known to have been used more than once.
  bool perhaps_reused = false;  // A reuse was seen once, but needs a second to count.
  bool on_probation = false;

  // For Residency: own_copies() at the last update, and the place in its list of dirty blocks.
  uint8_t counted_copies = 0;
  using DirtyLink = boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
  DirtyLink dirty_link;
  Instant dirty_since;

 private:
  ptrdiff_t RankOf(PageMask bit) const { return std::popcount(held_ & (bit - 1)); }

  PageMask held_ = 0;
  absl::InlinedVector<Page, 1> pages_;  // The held ones, in order.
};

}  // namespace truce
