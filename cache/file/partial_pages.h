// Pages of which we hold only the bytes that were written.
//
// When a program overwrites part of a page that only the kernel has, we lack the other bytes.
// Loading them would make a write to a cached page wait for the store. So we note which bytes are
// known, and load the rest only when the page is read or written back. Often later writes have
// filled the page by then.

#pragma once

#include <bitset>
#include <cstddef>
#include <cstdint>
#include <map>

#include "cache/common/byte_range.h"

namespace truce {

// Which bytes are known, for the partial pages of one file. Has no lock.
class PartialPages {
 public:
  // Marks the bytes of `range` that lie in `page` as known. If the page then has no unknown byte,
  // forgets it and returns true.
  bool AddKnownBytes(int64_t page, ByteRange range);
  // Copies the known bytes of `page` from `partial` over `loaded`, and forgets the page.
  void Merge(int64_t page, const std::byte* partial, std::byte* loaded);
  // Forgets the pages that `range` touches.
  void Erase(ByteRange range);

 private:
  using ByteMask = std::bitset<kFrameSize>;

  std::map<int64_t, ByteMask> known_;
};

}  // namespace truce
