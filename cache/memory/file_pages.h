// Bytes of a file on their way into or out of the cache.

#pragma once

#include <sys/uio.h>

#include <span>
#include <vector>

#include "cache/common/byte_range.h"
#include "cache/memory/page_pool.h"

namespace truce {

// The range that `data` covers if it starts at `offset`.
ByteRange RangeOf(int64_t offset, std::span<const iovec> data);

// A range, and the pages that it touches, laid out as in the file. What the first and the last
// page hold outside the range is unspecified.
struct FilePages {
  // Fresh pages for a range, for the caller to fill.
  static FilePages Allocate(PagePool& pool, ByteRange range);
  static FilePages CopyOf(PagePool& pool, int64_t offset, std::span<const iovec> buffers);

  int64_t length() const { return range.end - range.begin; }
  int64_t first_page() const { return PageAt(range.begin); }
  // The bytes of the range, valid while the pages are.
  std::vector<iovec> Buffers() const;

  ByteRange range;
  std::vector<Page> pages;
};

}  // namespace truce
