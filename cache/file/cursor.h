// How a program reaches a cached file.

#pragma once

#include <sys/types.h>

#include <atomic>
#include <cstdint>

#include "cache/blocks/cache_lock.h"
#include "cache/file/stream.h"
#include "cache/file/stream_set.h"

namespace truce {

// How data travels between us and a program, which decides what the kernel keeps of it.
enum class Route {
  kPageCache,  // The kernel keeps a copy, and holds the pages locked meanwhile.
  kDirect,     // It keeps none.
  kMapping,    // Write-back of pages changed through mmap. The kernel will not send them again.
};

// What the cache knows of one open of a file.
struct Cursor {
  // The opener sets these two, before the first read or write.
  pid_t opener = 0;
  bool can_map_writable = false;  // The file is open for both reading and writing.

  // False until a request uses this cursor. Closing an unused one skips the cache lock.
  std::atomic<bool> used = false;
  StreamSet reads ABSL_GUARDED_BY(cache_lock);
  Stream writes ABSL_GUARDED_BY(cache_lock);
  int streams_reading_ahead ABSL_GUARDED_BY(cache_lock) = 0;
  bool warming ABSL_GUARDED_BY(cache_lock) = false;
};

}  // namespace truce
