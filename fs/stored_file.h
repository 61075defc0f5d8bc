// A regular file as the store has it. All our changes to it go through here, so that they can be
// told from those of other processes, and so that write-back never overwrites theirs.

#pragma once

#include <absl/container/inlined_vector.h>

#include <atomic>
#include <cstdint>
#include <span>

#include "base/mutex.h"
#include "cache/store/backing_file.h"
#include "fs/store/store.h"
#include "fs/stored_version.h"
#include "fs/written_ranges.h"

namespace truce {

// Thread-safe, with a leaf lock. The calls marked "exclusive" must not overlap each other, which
// CachedFile ensures.
class StoredFile {
 public:
  // Takes over one of the store's references to `node`.
  StoredFile(Store& store, NodeId node, const Attributes& stored, bool shared);
  ~StoredFile() { store_.Forget(node_, 1); }

  NodeId node() const { return node_; }
  Result<Attributes> GetAttributes() const { return store_.GetAttributes(node_); }

  // Times. Those of a dirty file reach the store with its data.

  // The times that programs see.
  WriteTimes times() const ABSL_LOCKS_EXCLUDED(mutex_);
  // Sets both times to now.
  void NoteModified() ABSL_LOCKS_EXCLUDED(mutex_);
  // Sets mtime without asking the store, or returns false. Exclusive, and the file must be dirty.
  bool LeaveMtimeToNextSave(timespec mtime) ABSL_LOCKS_EXCLUDED(mutex_);

  // Our changes. Those that return attributes give the ones after the change.

  // Changes the size or the times. Exclusive.
  Result<Attributes> SetSizeOrTimes(const AttributeChanges& changes) ABSL_LOCKS_EXCLUDED(mutex_);
  // As Store::Allocate. Exclusive.
  Errno Allocate(int flags, ByteRange range, User writer) ABSL_LOCKS_EXCLUDED(mutex_);
  // As BackingFile::StoredSize. Exclusive, with nothing dirty.
  Result<int64_t> ReloadSize() ABSL_LOCKS_EXCLUDED(mutex_);
  // As BackingFile::Save. Exclusive.
  Errno Save(std::span<const DataRun> runs) ABSL_LOCKS_EXCLUDED(mutex_);
  // Runs `change`, which moves ctime and leaves the content and the other times alone.
  Result<Attributes> ChangeMetadata(absl::FunctionRef<Result<Attributes>()> change)
      ABSL_LOCKS_EXCLUDED(mutex_);

  // The record of which bytes are ours.

  enum class Placement { kAtOffset, kAppended };
  // Call these around each write of `range`.
  void BeginWrite(ByteRange range) ABSL_LOCKS_EXCLUDED(mutex_);
  void EndWrite(ByteRange range) ABSL_LOCKS_EXCLUDED(mutex_);
  // Records part of a write that is under way, before it can be saved. A write that is refused must
  // not be recorded: write-back would put the old bytes there over what others wrote since.
  void RecordWrite(ByteRange part, Placement placement) ABSL_LOCKS_EXCLUDED(mutex_);
  // True if the record has grown long, and it is time for ForgetSavedWrites.
  bool HasTooManyWrites() const ABSL_LOCKS_EXCLUDED(mutex_);
  // As WrittenRanges::appended_up_to.
  int64_t appended_up_to() const ABSL_LOCKS_EXCLUDED(mutex_);
  // Forgets all writes but those that are under way. Nothing may be dirty.
  void ForgetSavedWrites() ABSL_LOCKS_EXCLUDED(mutex_);
  // Empties the record if no write is under way and `is_clean` holds.
  void ForgetWritesIf(absl::FunctionRef<bool()> is_clean) ABSL_LOCKS_EXCLUDED(mutex_);

  // Changes by other processes.

  // Another process has the file open in the store, and may write to it at any moment.
  void NoteOutsideUse() { used_outside_ = true; }
  bool used_outside() const { return used_outside_; }
  // Another process has written to it, whatever its attributes say.
  void MarkOutdated() ABSL_LOCKS_EXCLUDED(mutex_);
  bool IsOutdated() const ABSL_LOCKS_EXCLUDED(mutex_);
  // Whether somebody else has changed the file, judging by `seen` and, in doubt, by the store.
  bool HasChanged(const Attributes& seen, Scrutiny scrutiny) ABSL_LOCKS_EXCLUDED(mutex_);
  // Takes the store's present version as the one that is cached. Exclusive, with nothing dirty.
  Result<Attributes> Adopt() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  // Counts operations, so that we can tell whether one overlapped a read of the attributes.
  struct Activity {
    uint32_t begun = 0;
    uint32_t ended = 0;

    bool idle() const { return begun == ended; }
  };

  // Runs a change of content or times, after checking that nobody else has made one.
  Result<Attributes> Change(absl::FunctionRef<Result<Attributes>(const Attributes& before)> change)
      ABSL_LOCKS_EXCLUDED(mutex_);
  Errno SaveWholePages(std::span<const DataRun> runs, WriteTimes times) ABSL_LOCKS_EXCLUDED(mutex_);
  // Saves only the bytes that were written through the mount.
  Errno SaveOwnBytes(const DataRun& run, WriteTimes times) ABSL_LOCKS_EXCLUDED(mutex_);
  void NoteSaved(int64_t end) ABSL_LOCKS_EXCLUDED(mutex_);

  Store& store_;
  const NodeId node_;
  const bool others_can_change_;
  std::atomic<bool> used_outside_ = false;

  mutable Mutex mutex_;
  WriteTimes times_ ABSL_GUARDED_BY(mutex_);
  StoredVersion version_ ABSL_GUARDED_BY(mutex_);
  WrittenRanges written_ ABSL_GUARDED_BY(mutex_);
  Activity changes_ ABSL_GUARDED_BY(mutex_);           // Of the file in the store.
  uint32_t writes_begun_ ABSL_GUARDED_BY(mutex_) = 0;  // To the cache.
  absl::InlinedVector<ByteRange, 1> writes_under_way_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
