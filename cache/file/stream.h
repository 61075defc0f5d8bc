// Detects sequential access through one open file.

#pragma once

#include <cstdint>

#include "cache/blocks/block.h"
#include "cache/common/byte_range.h"

namespace truce {

// The kernel reads ahead, so a stream's *position*, as we see it, is ahead of the program's. What
// lies so far behind it that the program must be done with it too is *passed*.
//
// Has no lock, and does no I/O.
class Stream {
 public:
  // Records an access to a file of `size` bytes. If the access starts a new run and ends the old
  // one, returns the rest of the old run as passed.
  ByteRange Advance(ByteRange access, int64_t size);

  bool IsContinuedBy(ByteRange access) const;
  // For an access that does not continue the run: true if it shows that the run is finished.
  // Otherwise it may come from a second thread, while the first is still reading.
  bool IsEndedBy(ByteRange access, int64_t size) const;
  int64_t position() const { return position_; }

  // True for a run from the start of the file, or one too long to be chance.
  bool sequential() const;
  // How the replacement should treat this run, in a file of `size`.
  AccessPattern PatternIn(int64_t size) const;

  // True if `access`, to pages that the stream has already brought in, may be the program's first
  // use of them. That happens when they are unmapped before the program gets there.
  bool MayBeCatchingUp(ByteRange access, int64_t size) const;
  // Records such an access, in place of Advance.
  void CatchUp(ByteRange access);

  // The next range to read ahead, which may be empty. The window grows with the run, to `widest`.
  ByteRange TakeReadAhead(int64_t widest);
  // The next passed range, which may be empty.
  ByteRange TakePassed();
  // The rest of the run, when the program is done with all of it.
  ByteRange Finish();

 private:
  void Extend(ByteRange access);

  int64_t start_ = 0;
  int64_t position_ = 0;
  int64_t bytes_ = 0;  // Accessed in this run.
  int64_t largest_access_ = 0;
  int64_t read_ahead_to_ = 0;
  int64_t passed_to_ = 0;
  int64_t caught_up_to_ = 0;
  int steps_back_ = 0;  // While catching up, since the position last moved.
};

}  // namespace truce
