// A ghost records which pages of a block were evicted, and when. A miss on such a page shows that
// the data is being reused, and how much larger the cache would have had to be to keep it.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <array>
#include <cstdint>
#include <optional>

#include "base/units.h"
#include "cache/blocks/block.h"

namespace truce {

// Ghosts are kept in two generations. When the newer one is full, the older one is forgotten.
// Memory is allocated only as blocks are evicted, at about 60 bytes each. Has no lock.
class Ghosts {
 public:
  struct Ghost {
    PageMask pages = 0;
    Instant last_access;
    // How much has been evicted since. A cache larger by this much would have kept the pages.
    Frames distance;
    bool perhaps_reused = false;  // As in Block.
  };

  // Keeps each ghost until `reach` more frames, or `count` more blocks, have been evicted.
  void SetLimits(Frames reach, int64_t count);

  // Adds `pages` to the block's ghost.
  void Remember(uint64_t file, int64_t block, PageMask pages, Instant last_access,
                bool perhaps_reused = false);
  // True if the block's ghost has any of `pages`.
  bool Has(uint64_t file, int64_t block, PageMask pages);
  // Removes `pages` from the block's ghost, and returns those that it had. Empty if it had none.
  std::optional<Ghost> Take(uint64_t file, int64_t block, PageMask pages);

  int64_t size() const;

 private:
  struct Entry {
    PageMask pages = 0;
    Instant last_access;
    Frames evicted_by_then;  // The mean over the pages, which may have left at different times.
    bool perhaps_reused = false;
  };
  using Table = absl::flat_hash_map<uint64_t, Entry>;
  // Many small tables, because growing a large one would hold the cache lock for milliseconds.
  using Generation = std::array<Table, 16>;

  // The table that has `key`, or null.
  Table* TableWith(uint64_t key);
  void RotateIfFull();

  Generation newer_;
  Generation older_;
  int64_t added_ = 0;  // To the newer generation.
  Frames evicted_;
  Frames evicted_at_rotation_;
  Frames reach_;
  int64_t most_added_ = 0;
};

}  // namespace truce
