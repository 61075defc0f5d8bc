// The streams of one open file. Threads that share a descriptor may each read their own part.

#pragma once

#include <absl/container/inlined_vector.h>

#include <cstdint>
#include <span>

#include "cache/common/byte_range.h"
#include "cache/file/stream.h"

namespace truce {

// Has no lock, and does no I/O. `size` is always the size of the file.
class StreamSet {
 public:
  // The stream of the last access.
  Stream& current() { return streams_.front(); }
  std::span<Stream> all() { return {streams_.data(), streams_.size()}; }
  int CountSequential() const;

  // As in Stream, for the stream that the access belongs to, which becomes the current one.
  ByteRange Advance(ByteRange access, int64_t size);
  bool MayBeCatchingUp(ByteRange access, int64_t size) const;
  void CatchUp(ByteRange access, int64_t size);

 private:
  // The index of the stream that `access` continues or restarts, or else of one to give it.
  size_t Choose(ByteRange access, int64_t size);
  void MakeCurrent(size_t index);

  absl::InlinedVector<Stream, 1> streams_{Stream()};  // The most recently used comes first.
};

}  // namespace truce
