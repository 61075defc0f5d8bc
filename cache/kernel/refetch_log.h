// Finds the writes that the kernel's cache has missed.
//
// write(2) copies into the kernel's page, lets go of it, and only then sends us the data. If we
// unmap the page in that gap and someone reads it, the kernel gets the old bytes from us, and keeps
// them. A file has one such write at a time, so the gap opens after the previous write is answered.

#pragma once

#include <absl/container/inlined_vector.h>

#include <memory>

#include "cache/common/byte_range.h"

namespace truce {

// For one file. Has no lock. It may suspect too much, but never too little.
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
