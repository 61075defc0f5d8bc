// Serves the reads of one file, and tells the replacement what they show about reuse.

#pragma once

#include "base/result.h"
#include "cache/file/cache_services.h"
#include "cache/file/cursor.h"
#include "cache/file/file_content.h"
#include "cache/file/kernel_copies.h"
#include "cache/file/write_back.h"
#include "cache/memory/file_pages.h"

namespace truce {

// Thread-safe. The public methods are as in CachedFile.
class FileReader {
 public:
  FileReader(CacheServices& services, FileContent& content, KernelCopies& kernel_copies,
             FileWriteBack& write_back);

  Result<FilePages> Read(ByteRange range, Route route, Cursor& cursor)
      ABSL_LOCKS_EXCLUDED(cache_lock);
  void Preload(Cursor& cursor) ABSL_LOCKS_EXCLUDED(cache_lock);
  void Keep(Cursor& cursor) ABSL_LOCKS_EXCLUDED(cache_lock);
  void Close(Cursor& cursor) ABSL_LOCKS_EXCLUDED(cache_lock);

 private:
  // What it means if a read covers pages that were read before.
  enum class Repeat {
    kReuse,
    kCatchingUp,     // The first use of pages that the kernel read ahead: see Stream.
    kKernelDropped,  // The kernel dropped them by itself, which no larger cache would prevent.
  };

  // Moves the cursor's stream on, and classifies the read.
  Repeat Advance(Cursor& cursor, ByteRange range, Route route)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void CountHits(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Starts read-ahead. Returns the page up to which a load for `range` itself should go.
  int64_t ReadAhead(Cursor& cursor, ByteRange range, AccessPattern pattern, Repeat repeat)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void SetReadingAhead(Cursor& cursor, int streams) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void NoteDelivery(ByteRange range, Route route, AccessPattern pattern, Repeat repeat)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // How many pages of `range` are in the mask that `pages_of` picks from each block.
  template <typename PagesOf>
  Frames Count(ByteRange range, PagesOf pages_of) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  CacheServices& services_;
  Residency& residency_;
  FileContent& content_;
  KernelCopies& kernel_copies_;
  FileWriteBack& write_back_;
};

}  // namespace truce
