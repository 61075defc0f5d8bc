// What is remembered of evicted blocks, to tell a file that is read again from a scan.

#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "base/units.h"

namespace truce {

// A table of fixed size, in which a new ghost may take the place of an old one. Has no lock.
class Ghosts {
 public:
  struct Ghost {
    Instant last_access;
    // How much has been evicted since. A cache larger by this much would have kept the block.
    Frames distance;
  };

  // Sizes the table for a budget. A new size forgets everything.
  void FitTo(Frames budget);

  void Remember(uint64_t file, int64_t block, Instant last_access, Frames size);
  // Forgets the ghost that it returns.
  std::optional<Ghost> Take(uint64_t file, int64_t block);

 private:
  struct Slot {
    uint64_t key = 0;
    Instant last_access;
    Frames evicted_by_then;
  };

  Slot& SlotOf(uint64_t key) { return slots_[key % slots_.size()]; }

  std::vector<Slot> slots_{1};
  Frames evicted_;
};

}  // namespace truce
