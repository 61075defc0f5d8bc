// What happens to the cache's blocks while `truce trace` runs.
//
// Time is cut into periods. A block's uses within one period make one event, and at its end the
// block's reference is cleared, so that a use in the next is seen even if the kernel serves it.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <vector>

#include "cache/blocks/block.h"

namespace truce {

struct BlockEvent {
  enum class Kind {
    kCached,  // It was there when the log began. `when` is its last access.
    kRead,
    kWrite,
    kDrop,  // It was deleted or invalidated, rather than evicted.
  };

  Kind kind = Kind::kRead;
  Instant when;
  uint64_t file = 0;
  int64_t block = 0;
  PageMask pages = 0;
  bool streamed = false;  // Brought in by a sequential stream, and not reused.
};

struct AccessPeriod {
  std::vector<BlockEvent> events;
  int64_t lost = 0;  // Events for which there was no room.
};

// Has no lock: the cache lock guards it.
class AccessLog {
 public:
  static constexpr size_t kMostEventsAPeriod = 1 << 16;

  void Cached(Block& block);
  // The sample page stands for the whole block, so this counts as a read of all its pages.
  void Referenced(Block& block, Instant now);
  // Call it before a read or write changes `block`. Changed then compares, to see which it was.
  void Touched(const Block& block, bool streamed);
  void Changed(Block& block, Instant now);
  // One of these must be called before a block is destroyed.
  void Evicted(const Block& block) { used_.erase(&block); }
  void Dropped(const Block& block, Instant now);

  // The blocks whose references must be cleared, or the kernel would hide their next use.
  std::vector<Block*> Used() const;
  AccessPeriod EndPeriod();

 private:
  struct Touch {
    const Block* block = nullptr;
    PageMask read = 0;
    PageMask dirty = 0;
    bool streamed = false;
  };
  static constexpr size_t kNoEvent = SIZE_MAX;

  // The event of this period's uses of `block`. Null if there is no room.
  BlockEvent* UseOf(Block& block, Instant now);
  BlockEvent* Add(BlockEvent::Kind kind, const Block& block, Instant when);

  AccessPeriod period_;
  absl::flat_hash_map<Block*, size_t> used_;  // Each with its place among the events.
  Touch touch_;
};

}  // namespace truce
