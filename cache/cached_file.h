// The data of one file, read and written through the cache.
//
// Rules:
//  1. No I/O happens, and no page is filled from a request, under the cache lock.
//  2. A write waits for the loads of its pages, so a load never brings back what is outdated.
//  3. One thread at a time changes the file in the store: it has the turn.
//  4. While the file is frozen, nothing is loaded and nothing is written to the cache.
//  5. Data that the store refuses stays dirty and is tried again. Until that works, the error is
//     the answer to every write.

#pragma once

#include <absl/functional/function_ref.h>

#include <optional>
#include <set>

#include "base/result.h"
#include "cache/file/stream.h"
#include "cache/file_cache.h"
#include "cache/memory/file_pages.h"
#include "cache/store/backing_file.h"

namespace truce {

// How data travels between us and a program, which decides what the kernel keeps of it.
enum class Route {
  kPageCache,  // The kernel keeps a copy, and holds the pages locked meanwhile.
  kDirect,     // It keeps none.
  kMapping,    // It writes back pages that it has already, perhaps because we are unmapping them.
};

// What the cache knows of one open of a file. Guarded by the cache lock.
class Cursor {
 private:
  friend class CachedFile;

  Stream reads_;
  Stream writes_;
  bool reading_ahead_ = false;
  bool keeps_ = false;
};

// Thread-safe. The two halves are in cached_file.cc and cached_file_write.cc.
class CachedFile final : private Flusher::Client {
 public:
  using Change = absl::FunctionRef<Errno()>;

  // `size` is the size in the store. `cache` and `backing` outlive this object.
  CachedFile(FileCache& cache, BackingFile& backing, FileIdentity identity, int64_t size);
  ~CachedFile() { Discard(); }

  // Drops everything, dirty or not, and is done with the backing. For a file of which the kernel
  // has no page left.
  void Discard();

  // The data is short only at the end of the file. ESTALE if the store has less than it should.
  Result<FilePages> Read(ByteRange range, Route route, Cursor& cursor);
  // Gives the kernel the whole file unasked, or nothing if it cannot be read. Nobody may read,
  // write or resize the file meanwhile.
  void Preload(Cursor& cursor);
  // What is cached and what `cursor` reads from now on joins the active queue, even from a stream.
  void Keep(Cursor& cursor);
  // Ends the use of a cursor.
  void Close(Cursor& cursor);

  // On failure nothing has changed.
  Errno Write(int64_t offset, std::span<const iovec> data, Route route, Cursor& cursor);
  // Writes what Read gave, of this file or another. Where they line up, the two share its pages.
  Errno Write(int64_t offset, FilePages data, Cursor& cursor);
  // Writes straight to the store. On failure, any part may have been written.
  Errno WriteThrough(int64_t offset, std::span<const iovec> data, Route route);

  // Hands the store everything that was dirty at the call.
  Errno WriteBack();
  // Has the kernel write to us what shared mappings have changed in `range`, which it then no
  // longer caches. Not for a request that holds page locks, or holds the kernel's write-back.
  void DropKernelPages(ByteRange range);

  // Runs `change` on the store while nothing else goes to or comes from it. If that succeeds in
  // giving the file a `new_size`, the cache follows.
  Errno Alter(std::optional<int64_t> new_size, Change change);
  // Writes back, runs `change` likewise, and then takes the size and the bytes of `range` from the
  // store again. The kernel's copies are the caller's affair.
  Errno Bypass(ByteRange range, Change change);
  // Starts to drop all the kernel's copies, for they are outdated.
  void InvalidateKernel();
  // Waits a while for that to end. Not for a request that holds page locks.
  void AwaitInvalidation() const;

  struct State {
    int64_t size = 0;
    Frames resident;
    Frames dirty;
    Errno error;                      // Of the last write-back, if its data is still dirty.
    bool kernel_is_outdated = false;  // InvalidateKernel is not done yet.
  };
  State state() const;

 private:
  // Pages `first` up to `end`.
  struct PageRun {
    int64_t first = 0;
    int64_t end = 0;

    ByteRange bytes() const { return {StartOfPage(first), StartOfPage(end)}; }
  };

  void AwaitFrames(Claim claim, ByteRange range);
  Queue HomeFor(const Stream& stream, int64_t size, const FileCache::Limits& limits) const;

  // Null if the page has to be loaded.
  Page Find(int64_t page) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  bool IsLoading(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Marks as loading the pages from the start of `limit` that the cache lacks, up to the first that
  // it has. With `trust_kernel`, it has those that are mapped.
  PageRun ClaimLoad(PageRun limit, Queue home, bool trust_kernel)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Loads a claimed run, letting go of the lock meanwhile.
  Errno Load(PageRun run) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Fills in the pages of `data`. A load takes along what is missing before `load_until`.
  Errno Gather(FilePages& data, Queue home, int64_t load_until)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Counts hits, misses and references. True if the kernel has lost pages that we think it has.
  bool NoteDemand(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void NoteDelivery(ByteRange range, Route route, Queue home)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void ReadAhead(Cursor& cursor, Bytes widest, Queue home, bool trust_kernel)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void SetReadingAhead(Cursor& cursor, bool reading_ahead);

  Errno Admit(ByteRange range, Route route, const FileCache::Limits& limits);
  Errno Install(FilePages data, Route route, Cursor& cursor, const FileCache::Limits& limits);
  // Runs `write`, and then unmaps the pages that have missed it: see RefetchLog.
  Errno WriteCoherently(ByteRange range, Route route, Change write);
  // Waits until `data` may go in, and fills its first and last page up with the file's bytes.
  Errno Complete(FilePages& data) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Lets go of our copies in a range, and of the ledger's charge for the kernel's if `unmapped`.
  void Forget(ByteRange range, bool unmapped) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void Cut(int64_t size) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void ReportDirty() ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);

  void Flush() override;
  void TakeTurn() ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void Freeze() ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // Ends a turn, and a freeze with it.
  void EndTurn() ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // These need the turn, and let go of the lock meanwhile. Sweep saves what is dirty before `end`.
  Errno Sweep(int64_t end) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  Errno Save(PageRun run) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  void AwaitChange() ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  Errno RunUnlocked(Change change) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  Errno RunTimed(LatencyHistogram& latency, Change change)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);
  // The first run of dirty pages within `limit`; empty if there is none.
  PageRun NextDirtyRun(PageRun limit, int64_t longest)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex);

  FileCache& cache_;
  Residency& residency_;
  BackingFile& backing_;
  // Signals the end of a load, a turn or a freeze.
  CondVar changed_;

  // All guarded by the cache lock, except the identity in `map_`.
  BlockMap map_;
  std::set<int64_t> dirty_blocks_;
  int64_t size_;
  int64_t stored_size_;  // What is not held beyond this is a hole.
  Frames dirty_;         // Or being saved.
  Instant flush_due_ = kNever;
  int64_t write_behind_to_ = 0;  // A stream is done with what lies before this. 0 if there is none.
  Errno error_;
  std::shared_future<void> invalidation_;
  uint32_t mapping_writes_ = 0;
  int loads_ = 0;
  bool turn_taken_ = false;
  bool frozen_ = false;
};

}  // namespace truce
