// Finds the writes that the kernel's cache has missed.
//
// write(2) copies into the kernel's page, unlocks it, and only then sends us the data. If we
// unmap the page in that gap and someone reads it, the kernel gets the old bytes from us, and
// keeps them. So this records the ranges that were unmapped and then read again. The kernel sends
// one such write at a time for a file, so the record only has to go back to the answer to the
// previous write.

#pragma once

#include <absl/container/inlined_vector.h>

#include <memory>

#include "cache/common/byte_range.h"

namespace truce {

// For one file. Has no lock. It may report pages that did not miss a write, but omits none.
class RefetchLog {
 public:
  // Call it before the unmapping starts, and hold the result until that is done.
  std::shared_ptr<void> NoteUnmapping(ByteRange range);
  void NoteRead(ByteRange range);
  // The part of a write that the kernel may have read back from us before the write got here.
  ByteRange Suspect(ByteRange write) const;
  // The write is about to be answered.
  void NoteWriteDone();

 private:
  using Ranges = absl::InlinedVector<ByteRange, 1>;

  Ranges unmapped_;
  Ranges refetched_;
  std::weak_ptr<void> under_way_;
};

}  // namespace truce
