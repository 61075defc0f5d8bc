// The dirty pages of one file, and every change that we make to that file in its store.
//
// Rules:
//  1. One thread at a time changes the file in the store. It is said to have the *turn*.
//  2. Data that the store refuses stays dirty, and is tried again every second. Until that works,
//     the error is sticky.

#pragma once

#include <absl/functional/function_ref.h>

#include <atomic>
#include <optional>
#include <set>
#include <vector>

#include "base/mutex.h"
#include "base/result.h"
#include "cache/file/cache_services.h"
#include "cache/file/file_content.h"
#include "cache/store/backing_file.h"
#include "cache/store/flusher.h"

namespace truce {

// Thread-safe.
class FileWriteBack final : private Flusher::Client {
 public:
  using Change = absl::FunctionRef<Errno()>;

  FileWriteBack(CacheServices& services, Flusher& flusher, FileContent& content,
                BackingFile& backing);

  // These two change under the cache lock, and may be read without.
  Frames dirty() const { return dirty_; }
  Errno error() const { return error_; }

  // As in Flusher.
  Errno AwaitRoomToFault() ABSL_LOCKS_EXCLUDED(cache_lock) {
    return flusher_.AwaitRoomToFault(*this);
  }

  // A write calls MarkDirty for each block, and then ScheduleAfterWrite.
  void MarkDirty(Block& block, PageMask pages) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // `passed` is what a sequential writer has finished with, which is written back at once.
  void ScheduleAfterWrite(pid_t writer, Route route, ByteRange passed)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // As CachedFile's WriteBack, Alter, WhileClean, Bypass and Discard.
  Errno SaveAll() ABSL_LOCKS_EXCLUDED(cache_lock);
  Errno Alter(std::optional<int64_t> new_size, Change change) ABSL_LOCKS_EXCLUDED(cache_lock);
  Errno WhileClean(absl::FunctionRef<void()> action) ABSL_LOCKS_EXCLUDED(cache_lock);
  Errno Bypass(ByteRange range, Change change) ABSL_LOCKS_EXCLUDED(cache_lock);
  void Discard() ABSL_LOCKS_EXCLUDED(cache_lock);

 private:
  void Flush() override;

  void TakeTurn() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Also ends a freeze.
  void EndTurn() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  // These two need the turn, and release the lock meanwhile.
  Errno SaveUpTo(int64_t end) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  Errno SaveBatch(PageRun window) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The first part of `rest` that holds one batch of dirty pages. Empty if `rest` has none.
  PageRun NextWindow(PageRun rest) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // The dirty blocks that `window` touches.
  std::vector<Block*> DirtyBlocksIn(PageRun window) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  // Marks the dirty pages of `block` in `window` as saving, and appends them to `runs`.
  void BeginSaving(Block& block, PageRun window, std::vector<FilePages>& runs)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void EndSaving(Block& block, bool saved) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  Errno WriteToStore(const std::vector<FilePages>& runs) ABSL_LOCKS_EXCLUDED(cache_lock);

  // These two need the turn and a frozen file.
  void Drop(ByteRange range, bool kernel_dropped_too) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void Resize(int64_t size) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  void AddToDirty(Frames change) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);
  void ReportToFlusher() ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock);

  CacheServices& services_;
  Residency& residency_;
  Flusher& flusher_;
  FileContent& content_;
  BackingFile& backing_;
  std::atomic<Frames> dirty_;  // Including the pages that are being saved.
  std::atomic<Errno> error_;
  CondVar turn_ended_;

  std::set<int64_t> dirty_blocks_ ABSL_GUARDED_BY(cache_lock);
  Instant flush_due_ ABSL_GUARDED_BY(cache_lock) = kNever;
  // A sequential writer has finished with what lies before this. 0 if there is none.
  int64_t write_behind_to_ ABSL_GUARDED_BY(cache_lock) = 0;
  pid_t writer_ ABSL_GUARDED_BY(cache_lock) = 0;
  bool dirty_from_mapping_ ABSL_GUARDED_BY(cache_lock) = false;
  bool turn_taken_ ABSL_GUARDED_BY(cache_lock) = false;
};

}  // namespace truce
