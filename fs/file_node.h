// A regular file that programs have opened: its opens, its cached data, and the attributes that are
// newer than the store's while some of that data is dirty.

#pragma once

#include <fcntl.h>

#include <atomic>
#include <list>
#include <memory>
#include <mutex>
#include <optional>

#include "base/mutex.h"
#include "cache/cached_file.h"
#include "fs/connection.h"
#include "fs/kernel_size.h"
#include "fs/lost_data.h"
#include "fs/mapping_tracker.h"
#include "fs/space_credit.h"
#include "fs/store/store.h"
#include "fs/stored_file.h"

namespace truce {

// What the files of one mount have in common.
struct FileContext {
  Store& store;
  FileCache& cache;
  CachedStore& cached_store;
  std::shared_ptr<Connection> connection;
  SpaceCredit& space;
  LostData& lost;
  MappingContext& mappings;
  bool shared = false;
};

class FileNode;

// One open of a file, from FileNode::Open to Release.
struct OpenFile {
  OpenFile(FileNode& opened, int mode) : file(opened), access_mode(mode) {}

  FileNode& file;
  const int access_mode;
  Cursor cursor;
  std::list<OpenFile>::iterator place;
  std::atomic<bool> moves_atime = false;           // Its next read updates the access time.
  std::atomic<bool> was_read = false;              // A READ request came through this open.
  std::atomic<bool> direct_append_failed = false;  // See FileNode::SizeForTruncation.
};

struct WriteRequest {
  int64_t offset = 0;
  std::span<const iovec> data;
  Route route = Route::kPageCache;
  bool append = false;
  User writer;
};

// Thread-safe.
class FileNode final : private BackingFile {
 public:
  // Takes over one of the store's references to `node`.
  FileNode(const FileContext& context, NodeId node, const Attributes& stored);
  // Discards what is dirty.
  ~FileNode() override;

  NodeId node() const { return stored_.node(); }
  CachedFile::State state() const { return cached_.state(); }
  MappingTracker& mappings() { return mappings_; }
  bool is_open() const ABSL_LOCKS_EXCLUDED(mutex_);
  // True if the file has lost its last name.
  bool IsDeleted() const;

  // Call it after Store::Open. Release makes the matching Store::Close.
  OpenFile& Open(int access_mode) ABSL_LOCKS_EXCLUDED(revalidation_, mutex_);
  // Pushes a small uncached file into the kernel's cache, if `wanted` agrees and nobody else has it
  // open. Call it before the open is answered.
  void Preload(OpenFile& open, absl::FunctionRef<bool()> wanted)
      ABSL_LOCKS_EXCLUDED(revalidation_, mutex_);
  void Release(OpenFile& open) ABSL_LOCKS_EXCLUDED(mutex_);
  // A dirty file stays open in the store, so that write-back finds it even if another process
  // renames it. This closes it there once it is clean.
  void ReleaseIfClean() ABSL_LOCKS_EXCLUDED(mutex_);

  // Turns the store's attributes into the ones that programs see.
  void Present(Attributes& attributes) ABSL_LOCKS_EXCLUDED(mutex_);
  Result<Attributes> SetAttributes(const AttributeChanges& changes) ABSL_LOCKS_EXCLUDED(mutex_);
  // Runs `change`, which alters the ctime in the store and leaves the content alone.
  Errno ChangeMetadata(absl::FunctionRef<Errno()> change) ABSL_LOCKS_EXCLUDED(mutex_);
  // If the file is setuid or setgid, gives it the permissions that `reduced` returns.
  Errno DropSetId(absl::FunctionRef<mode_t(const Attributes&)> reduced) ABSL_LOCKS_EXCLUDED(mutex_);

  // The file is being read through `open`. The access time moves at the next SaveAccessTime.
  void NoteAccess(OpenFile& open);
  // True if the access time has moved.
  bool SaveAccessTime();

  // Another process has the file open in the store, and may write to it at any moment.
  void NoteOutsideUse() { stored_.NoteOutsideUse(); }
  // Another process has written to it, whatever its attributes say. Revalidate comes next.
  void MarkOutdated() { stored_.MarkOutdated(); }
  bool IsOutdated() const { return stored_.IsOutdated(); }
  // Drops what is cached if `seen`, the store's attributes, show a change that was not ours.
  // Not for a request that holds page locks.
  void Revalidate(const Attributes& seen, Scrutiny scrutiny) ABSL_LOCKS_EXCLUDED(mutex_);
  // Records that the kernel's size for the file may be wrong, and has it ask for the
  // attributes again.
  void CorrectKernelSize();

  Result<FilePages> Read(OpenFile& open, ByteRange range, Route route);
  // Returns the bytes written, which are fewer than given if the store ran out of room.
  Result<int64_t> Write(OpenFile& open, const WriteRequest& request);
  // The same for pages that Read has returned, which are not copied.
  Result<int64_t> Write(OpenFile& open, int64_t offset, FilePages data, User writer);
  // Call it before answering a write with an error or a short count.
  void BeforeRefusing(OpenFile& open, const WriteRequest& request);
  // The size to truncate to when the kernel asks for `size`, or empty to leave the file alone.
  // After a direct append has failed, the kernel asks for the size that it knew, which would cut
  // off what other processes have appended.
  std::optional<int64_t> SizeForTruncation(OpenFile& open, int64_t size);
  Errno Allocate(int flags, ByteRange range, User writer);
  // While a file is immutable or append-only, each write goes straight to the store, which may
  // refuse it.
  void SetProtected(bool is_protected) { is_protected_ = is_protected; }
  Result<int64_t> Seek(int64_t offset, Region region);
  // See fs/ioctls.h.
  void Keep(OpenFile& open) { cached_.Keep(open.cursor); }
  Result<Bytes> Evict();

  // What close(2) does and reports.
  Errno Flush();
  // Fetches what shared mappings have changed from the kernel, if there can be any.
  void FetchMappedWrites(ByteRange range = kWholeFile);
  Errno WriteBack() { return cached_.WriteBack(); }
  // FetchMappedWrites and then WriteBack, for a file that is about to get a new name or
  // become immutable.
  Errno WriteBackWithMappings();
  // As fsync(2), or with `data_only` as fdatasync(2).
  Errno Sync(bool data_only) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  Result<int64_t> Load(int64_t offset, std::span<const iovec> buffers) override;
  Errno Save(std::span<const DataRun> runs) override;
  Result<int64_t> StoredSize() override;

  // Changes the size or times with no write-back under way, or defers a new mtime to
  // the write-back.
  Result<Attributes> SetSizeOrTimes(const AttributeChanges& changes) ABSL_LOCKS_EXCLUDED(mutex_);
  // If the file is dirty and its write-back can apply `changes`, arranges that and returns the
  // store's attributes. Otherwise returns nothing.
  std::optional<Attributes> LeaveToWriteBack(const AttributeChanges& changes);
  bool IsClean() const { return state().dirty == Frames(0); }
  // Saves what is dirty, and starts again from the store's version.
  void Reload() ABSL_EXCLUSIVE_LOCKS_REQUIRED(revalidation_);
  // Call it after the cache has taken its size from the store. `size` is what the kernel expects.
  void ExpectSize(int64_t size);
  // Runs `write`, and keeps the record of written bytes from dropping any of `range` meanwhile.
  Errno RunWrite(ByteRange range, absl::FunctionRef<Errno()> write);
  // Writes the file back if that record has grown too long, so that it can be emptied.
  Errno LimitWriteRecord();
  // Accepts a mapping's write-back. Only bytes that differ from the original pages count
  // as written.
  Errno WriteChangedBytes(OpenFile& open, const WriteRequest& request);
  // Gives up one of our Opens of the store, or keeps it while the file is dirty.
  void CloseInStore() ABSL_LOCKS_EXCLUDED(mutex_);
  // Sets the times for a write. True if the write may be cached, false if it must be
  // written through.
  Result<bool> BeginWrite(ByteRange range, Route route) ABSL_LOCKS_EXCLUDED(mutex_);
  // Writes straight to the store, and sets `written` to as much as there was room for.
  Errno WriteThrough(const WriteRequest& request, StoredFile::Placement placement,
                     int64_t& written);

  const FileContext& context_;
  Store& store_;
  StoredFile stored_;

  // Comes before `mutex_`, and after `appending_` except in a reload. It also keeps opens and
  // truncations out of a preload.
  Mutex revalidation_;
  // Held by an append, so that a reload cannot move the end of the file under it. An append may
  // wait for a read that waits for `revalidation_`, so a reload waits for this only briefly.
  std::timed_mutex appending_;
  std::atomic<bool> accessed_ = false;  // Since the access time was last moved.
  std::atomic<bool> is_protected_ = false;
  SpaceCredit::Account space_;
  KernelSize kernel_size_;

  // A leaf.
  mutable Mutex mutex_;
  std::list<OpenFile> opens_ ABSL_GUARDED_BY(mutex_);
  mode_t mode_ ABSL_GUARDED_BY(mutex_) = 0;
  // Sticky: a store that has failed to sync may have lost data, even if the next sync succeeds.
  Errno sync_error_ ABSL_GUARDED_BY(mutex_);
  bool open_in_store_ ABSL_GUARDED_BY(mutex_) = false;  // We hold an extra Store::Open.
  bool written_ ABSL_GUARDED_BY(mutex_) = false;

  CachedFile cached_;
  MappingTracker mappings_;
};

constexpr bool HasSetId(mode_t mode) { return (mode & (S_ISUID | S_ISGID)) != 0; }

}  // namespace truce
