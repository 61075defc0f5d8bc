// The data of one file, read and written through the cache. This class is the interface that the
// filesystem uses. The work is done by its parts, in cache/file/.

#pragma once

#include <absl/functional/function_ref.h>
#include <sys/uio.h>

#include <optional>
#include <span>
#include <utility>

#include "base/result.h"
#include "cache/cached_store.h"
#include "cache/file/cursor.h"
#include "cache/file/file_content.h"
#include "cache/file/file_reader.h"
#include "cache/file/file_writer.h"
#include "cache/file/kernel_copies.h"
#include "cache/file/write_back.h"
#include "cache/memory/file_pages.h"
#include "cache/store/backing_file.h"

namespace truce {

// Thread-safe.
class CachedFile {
 public:
  using Change = absl::FunctionRef<Errno()>;
  using OnAccept = FileWriter::OnAccept;

  // `size` is the size in the store. `store` and `backing` outlive this object.
  CachedFile(CachedStore& store, BackingFile& backing, FileIdentity identity, int64_t size);
  ~CachedFile() { Discard(); }

  // Drops everything, dirty or not, and makes no more use of the backing file. Call it only when
  // the kernel has no page of the file left.
  void Discard();

  // The result is short only at the end of the file. ESTALE if the store has less than it should.
  Result<FilePages> Read(ByteRange range, Route route, Cursor& cursor) {
    return reader_.Read(range, route, cursor);
  }
  // Pushes the whole file into the kernel's cache, or nothing if it cannot be read. Nobody may
  // read, write or resize the file meanwhile.
  void Preload(Cursor& cursor) { reader_.Preload(cursor); }
  // Treats what is cached, and what `cursor` reads from now on, as reused: for `truce warm`.
  void Keep(Cursor& cursor) { reader_.Keep(cursor); }
  // Ends the use of a cursor.
  void Close(Cursor& cursor) { reader_.Close(cursor); }

  // On failure nothing has changed. A write by Route::kMapping never fails. `on_accept` runs under
  // the cache's lock, once the write can no longer fail and before write-back can see it.
  Errno Write(int64_t offset, std::span<const iovec> data, Route route, Cursor& cursor,
              OnAccept on_accept = DoNothing) {
    return writer_.Write(offset, data, route, cursor, on_accept);
  }
  // The same for pages that Read returned, from this file or another. If the offsets are aligned
  // alike, the pages are shared instead of copied.
  Errno Write(int64_t offset, FilePages data, Cursor& cursor, OnAccept on_accept = DoNothing) {
    return writer_.Write(offset, std::move(data), cursor, on_accept);
  }
  // Writes straight to the store. On failure, any part may have been written.
  Errno WriteThrough(int64_t offset, std::span<const iovec> data, Route route);

  // Hands the store everything that was dirty at the call.
  Errno WriteBack() { return write_back_.SaveAll(); }
  // Runs `change` on the store, with no write-back under way. If there is a `new_size`, loads and
  // writes wait too, and the cache takes that size if `change` succeeds.
  Errno Alter(std::optional<int64_t> new_size, Change change) {
    return write_back_.Alter(new_size, change);
  }
  // Writes back, and runs `action` while nothing is dirty and writes wait.
  Errno WhileClean(absl::FunctionRef<void()> action) { return write_back_.WhileClean(action); }
  // Writes back, runs `change` while loads and writes wait, and then takes the size and the bytes
  // of `range` from the store again. The caller deals with the kernel's copies.
  Errno Bypass(ByteRange range, Change change) { return write_back_.Bypass(range, change); }

  // Drops the kernel's copies in `range`. The kernel first writes to us what shared mappings
  // have changed there. Do not call it from a request that holds page locks or blocks the
  // kernel's write-back.
  void DropKernelPages(ByteRange range) { kernel_copies_.Drop(range); }
  // The same, for the request that is writing `range` through the page cache.
  void DropKernelPagesOfWrite(ByteRange range) { kernel_copies_.DropDuringWrite(range, range); }
  // Starts to drop all of the kernel's copies, because they are outdated.
  void InvalidateKernel() { kernel_copies_.Invalidate(); }
  // Waits up to a second for InvalidateKernel to finish. Do not call it while holding page locks.
  void AwaitInvalidation() const { kernel_copies_.AwaitInvalidation(); }

  struct State {
    int64_t size = 0;
    Frames resident;
    Frames dirty;
    Errno error;                      // Of the last write-back, if its data is still dirty.
    bool kernel_is_outdated = false;  // InvalidateKernel is not done yet.
  };
  // Never waits for the cache lock, so the fields may be from slightly different moments.
  State state() const;

 private:
  static void DoNothing() {}

  Residency& residency_;
  BackingFile& backing_;
  FileContent content_;
  KernelCopies kernel_copies_;
  FileWriteBack write_back_;
  FileReader reader_;
  FileWriter writer_;
};

}  // namespace truce
