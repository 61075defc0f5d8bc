// The cached bytes of one file, and the loading of those that are missing.
//
// Rules:
//  1. No I/O happens under the cache lock. Methods that say so release it while they wait or load.
//  2. A write waits for the loads of its pages, so a load never brings back outdated bytes.
//  3. While the file is *frozen*, as during a truncation, reads load nothing and writes wait.

#pragma once

#include <atomic>
#include <cstdint>

#include "base/mutex.h"
#include "base/result.h"
#include "cache/blocks/block_map.h"
#include "cache/file/cache_services.h"
#include "cache/file/cursor.h"
#include "cache/file/partial_pages.h"
#include "cache/memory/file_pages.h"
#include "cache/store/backing_file.h"

namespace truce {

class FileContent {
 public:
  // `size` is the size in the store.
  FileContent(CacheServices& services, BackingFile& backing, FileIdentity identity, int64_t size);

  BlockMap& blocks() { return blocks_; }
  const BlockMap& blocks() const { return blocks_; }
  // The size that programs see. It changes under the cache lock, and may be read without.
  int64_t size() const { return size_; }

  // Reading.

  // The page's bytes, or null if they have to be loaded.
  Page Find(int64_t page) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Fills in the pages of `data`, releasing the lock for loads. A load also takes along the missing
  // pages that follow, up to the page `load_until`.
  Errno Gather(FilePages& data, AccessPattern pattern, int64_t load_until)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Starts to load the missing pages of `range` in the background. With `trust_kernel`, mapped
  // pages do not count as missing. False if it starts nothing.
  bool Prefetch(ByteRange range, AccessPattern pattern, bool trust_kernel)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // Writing.

  // Waits until `range` may be overwritten, releasing the lock meanwhile. If the range covers a
  // page only in part, and that page is not cached, loads it. Never fails for Route::kMapping.
  Errno PrepareWrite(ByteRange range, Route route) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Moves the pages of `data` that lie in `block` there, and grows the file if need be. Call it for
  // each block in order after PrepareWrite, without releasing the lock, and mark the pages dirty.
  void Overwrite(Block& block, FilePages& data) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Loads the unknown bytes of the partial pages in `run`, releasing the lock meanwhile. It works
  // on a frozen file too.
  Errno CompletePartialPages(PageRun run) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The store now has the file's bytes up to `end`.
  void NoteSaved(int64_t end) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // Changing the file in the store.

  // Waits for the loads under way, releasing the lock meanwhile.
  void Freeze() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void Thaw() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Frees our copies in `range`, even dirty ones. The file must be frozen.
  void Drop(ByteRange range, bool kernel_dropped_too) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The store's file now has `size`. The file must be frozen, and pages beyond it dropped.
  void SetSize(int64_t size) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

 private:
  enum class ShortLoad { kFails, kEndsInZeros };

  // Marks as loading the pages at the start of `limit` that the cache lacks, and returns them.
  PageRun ClaimLoad(PageRun limit, AccessPattern pattern, bool trust_kernel)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Loads a claimed run, releasing the lock meanwhile.
  Errno Load(PageRun run, ShortLoad short_load) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void PutLoadedPage(Block& block, int64_t page, Page loaded)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  bool IsLoading(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // True if a write of `range` leaves no old byte in `page`.
  bool ReplacesPage(ByteRange range, int64_t page) const;
  bool WriteMustLoad(ByteRange range, int64_t page) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Writes the bytes of `range` from `written` into a page that they cover only in part.
  void Patch(Block& block, int64_t page, const Page& written, ByteRange range)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Waits for a load or a freeze to end.
  void AwaitChange() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  CacheServices& services_;
  Residency& residency_;
  BackingFile& backing_;
  BlockMap blocks_;
  std::atomic<int64_t> size_;
  CondVar changed_;

  // The file's size in the store. A page beyond it that we do not hold is a hole.
  int64_t stored_size_ ABSL_GUARDED_BY(cache_lock);
  PartialPages partial_pages_ ABSL_GUARDED_BY(cache_lock);
  int loads_ ABSL_GUARDED_BY(cache_lock) = 0;
  bool load_has_failed_ ABSL_GUARDED_BY(cache_lock) = false;
  bool frozen_ ABSL_GUARDED_BY(cache_lock) = false;
};

}  // namespace truce
