// Notices that the accesses through one open file run in sequence.

#pragma once

#include <cstdint>

#include "cache/common/byte_range.h"

namespace truce {

// Has no lock, and does no I/O: it only says which ranges want what.
class Stream {
 public:
  // Records an access. If it breaks the sequence, returns the rest of what the stream passed.
  ByteRange Advance(ByteRange access);

  // True for a run from the start of the file, or one too long to be chance.
  bool sequential() const;

  // The next range to read ahead, which may be empty. The window grows with the run, to `widest`.
  ByteRange TakeReadAhead(int64_t widest);
  // The next range that lies so far behind that the program, too, must be done with it: the kernel
  // asks for pages well before the program reads them.
  ByteRange TakePassed();
  // All that TakePassed has not given yet.
  ByteRange Finish();

 private:
  int64_t start_ = 0;
  int64_t position_ = 0;
  int64_t bytes_ = 0;  // Accessed in this run.
  int64_t largest_access_ = 0;
  int64_t read_ahead_to_ = 0;
  int64_t passed_to_ = 0;
};

}  // namespace truce
