// Reads and writes of plain files that go around the kernel's cache where they can.

#pragma once

#include "fs/store/buffers.h"
#include "fs/store/handle.h"

namespace truce {

// Sets O_DIRECT on a new handle, or where that is refused, turns the kernel's read-ahead off.
void BypassCache(Handle& file);

// Returns the bytes read. Leaves none of them cached.
Result<int64_t> ReadFile(const Handle& file, int64_t offset, Buffers buffers);

// Adds to `cached` what went through the kernel's cache, on failure too. One writer at a time.
Errno WriteFile(const Handle& file, int64_t offset, Buffers buffers, Bytes& cached);

// The same for several extents. Small ones go through the kernel's cache, so that the disk gets
// them all at once.
Errno WriteFileExtents(const Handle& file, std::span<const Extent> extents, Bytes& cached);

// Drops the file's clean pages.
void DropCached(const Handle& file);

}  // namespace truce
