// Admits the writes to one file, and puts their data in the cache.

#pragma once

#include <sys/uio.h>

#include <span>

#include "base/result.h"
#include "cache/file/cache_services.h"
#include "cache/file/cursor.h"
#include "cache/file/file_content.h"
#include "cache/file/kernel_copies.h"
#include "cache/file/write_back.h"
#include "cache/memory/file_pages.h"
#include "cache/store/flusher.h"

namespace truce {

// Thread-safe. The public methods are as in CachedFile.
class FileWriter {
 public:
  using OnAccept = absl::FunctionRef<void()>;

  FileWriter(CacheServices& services, Flusher& flusher, FileContent& content,
             KernelCopies& kernel_copies, FileWriteBack& write_back);

  Errno Write(int64_t offset, std::span<const iovec> data, Route route, Cursor& cursor,
              OnAccept on_accept) ABSL_LOCKS_EXCLUDED(cache_lock);
  Errno Write(int64_t offset, FilePages data, Cursor& cursor, OnAccept on_accept)
      ABSL_LOCKS_EXCLUDED(cache_lock);
  // `save` writes `range` to the store.
  Errno WriteThrough(ByteRange range, Route route, FileWriteBack::Change save)
      ABSL_LOCKS_EXCLUDED(cache_lock);

 private:
  // Waits until the write may go ahead, or fails it. Never fails for Route::kMapping.
  Errno Admit(ByteRange range, Route route, const Cursor& cursor) ABSL_LOCKS_EXCLUDED(cache_lock);
  bool KernelKeepsAnyOf(ByteRange range) ABSL_LOCKS_EXCLUDED(cache_lock);
  Errno Install(FilePages data, Route route, Cursor& cursor, OnAccept on_accept)
      ABSL_LOCKS_EXCLUDED(cache_lock);

  CacheServices& services_;
  Residency& residency_;
  Flusher& flusher_;
  FileContent& content_;
  KernelCopies& kernel_copies_;
  FileWriteBack& write_back_;
};

}  // namespace truce
