#include "fs/stored_file.h"

#include <algorithm>
#include <limits>
#include <vector>

#include "fs/store/buffers.h"
#include "fs/store/file_time.h"

namespace truce {
namespace {

constexpr size_t kMostWrittenRanges = 65536;

}  // namespace

StoredFile::StoredFile(Store& store, NodeId node, const Attributes& stored, bool shared)
    : store_(store),
      node_(node),
      others_can_change_(store.OthersCanChange()),
      times_{stored.st_mtim, stored.st_ctim},
      version_(stored, shared),
      written_(stored.st_size) {}

WriteTimes StoredFile::times() const {
  const MutexLock lock(mutex_);
  return times_;
}

void StoredFile::NoteModified() {
  const timespec now = FileTimeNow();
  const MutexLock lock(mutex_);
  times_.mtime = times_.ctime = version_.Rounded(now);
}

bool StoredFile::LeaveMtimeToNextSave(timespec mtime) {
  // Any other time must go to the store now, which may have to clamp it.
  const bool is_plain = mtime.tv_nsec != UTIME_NOW && mtime.tv_sec >= 0 &&
                        mtime.tv_sec < std::numeric_limits<int32_t>::max();
  if (!is_plain || used_outside_) return false;
  const timespec now = FileTimeNow();
  const MutexLock lock(mutex_);
  times_ = {version_.Rounded(mtime), version_.Rounded(now)};
  return true;
}

Result<Attributes> StoredFile::SetSizeOrTimes(const AttributeChanges& changes) {
  const auto set = [&](const Attributes& before) {
    Result<Attributes> outcome = store_.SetAttributes(node_, changes);
    if (outcome.ok() || !others_can_change_) return outcome;
    // The size may have changed before another part failed, and the cache will not follow.
    if (const auto now = GetAttributes(); now.ok() && now->st_size != before.st_size)
      MarkOutdated();
    return outcome;
  };
  TRUCE_TRY_ASSIGN(const Attributes after, Change(set));
  const MutexLock lock(mutex_);
  if (changes.size || changes.mtime) times_.mtime = after.st_mtim;
  if (changes.size) {
    const ByteRange kept{0, *changes.size};
    written_.NoteResized(kept.end);
    written_.KeepOnly({&kept, 1});
  }
  return after;
}

Errno StoredFile::Allocate(int flags, ByteRange range, User writer) {
  const auto allocate = [&](const Attributes& /*before*/) -> Result<Attributes> {
    TRUCE_TRY(store_.ChargeTo(writer, [&] {
      return store_.Allocate(node_, flags, range.begin, range.end - range.begin);
    }));
    return GetAttributes();
  };
  TRUCE_TRY_ASSIGN(const Attributes after, Change(allocate));
  const MutexLock lock(mutex_);
  times_.mtime = after.st_mtim;
  written_.NoteResized(after.st_size);
  return kOk;
}

Result<int64_t> StoredFile::ReloadSize() {
  TRUCE_TRY_ASSIGN(const Attributes stored, GetAttributes());
  const MutexLock lock(mutex_);
  written_.NoteReloadedSize(stored.st_size);
  return stored.st_size;
}

Errno StoredFile::Save(std::span<const DataRun> runs) {
  const auto save = [&](const Attributes& before) -> Result<Attributes> {
    WriteTimes shown = times();
    shown.ctime = LaterOf(shown.ctime, before.st_ctim);
    // If another process wrote to the file after us, keep its later mtime.
    if (IsOutdated()) shown.mtime = LaterOf(shown.mtime, before.st_mtim);
    if (used_outside_) {
      for (const DataRun& run : runs) TRUCE_TRY(SaveOwnBytes(run, shown));
    } else {
      TRUCE_TRY(SaveWholePages(runs, shown));
    }
    return GetAttributes();
  };
  return Change(save).error();
}

Errno StoredFile::SaveWholePages(std::span<const DataRun> runs, WriteTimes times) {
  std::vector<Extent> extents;
  extents.reserve(runs.size());
  for (const DataRun& run : runs) extents.push_back({run.offset, run.buffers});
  const int64_t end = runs.back().offset + SizeOf(runs.back().buffers);
  const Errno outcome = store_.WriteExtents(node_, extents, times);
  if (outcome.ok()) {
    NoteSaved(end);
  } else if (const Result<Attributes> after = GetAttributes(); after.ok()) {
    const MutexLock lock(mutex_);
    written_.NotePartlySaved(std::min(after->st_size, end));
  }
  return outcome;
}

Errno StoredFile::SaveOwnBytes(const DataRun& run, WriteTimes times) {
  const ByteRange range{run.offset, run.offset + SizeOf(run.buffers)};
  WrittenRanges::Pieces pieces;
  {
    const MutexLock lock(mutex_);
    pieces = written_.PiecesOf(range);
  }
  const auto bytes_of = [&](ByteRange piece) {
    return Slice(run.buffers, piece.begin - run.offset, piece.end - piece.begin);
  };
  std::vector<BufferList> buffers;
  std::vector<Extent> extents;
  buffers.reserve(pieces.in_place.size());
  for (const ByteRange piece : pieces.in_place) {
    extents.push_back({piece.begin, buffers.emplace_back(bytes_of(piece))});
  }
  if (!extents.empty()) TRUCE_TRY(store_.WriteExtents(node_, extents, times));
  for (ByteRange rest = pieces.appended; !rest.empty();) {
    TRUCE_TRY_ASSIGN(const int64_t written, store_.Append(node_, bytes_of(rest)));
    if (written == 0) return Errno(EIO);
    rest.begin += written;
    NoteSaved(rest.begin);  // A retry must not append these again.
  }
  NoteSaved(range.end);
  if (pieces.appended.empty()) return kOk;

  TRUCE_TRY_ASSIGN(const Attributes after, GetAttributes());
  // A write of no bytes sets the times.
  if (after.st_size == pieces.appended.end) return store_.Write(node_, after.st_size, {}, times);
  MarkOutdated();
  return kOk;
}

void StoredFile::NoteSaved(int64_t end) {
  const MutexLock lock(mutex_);
  written_.NoteSaved(end);
}

Result<Attributes> StoredFile::ChangeMetadata(absl::FunctionRef<Result<Attributes>()> change) {
  {
    const MutexLock lock(mutex_);
    ++changes_.begun;
  }
  Result<Attributes> after = change();
  const MutexLock lock(mutex_);
  if (after.ok()) version_.NoteOwnMetadataChange(*after);
  ++changes_.ended;
  return after;
}

Result<Attributes> StoredFile::Change(
    absl::FunctionRef<Result<Attributes>(const Attributes&)> change) {
  TRUCE_TRY_ASSIGN(const Attributes before, GetAttributes());
  {
    const MutexLock lock(mutex_);
    if (others_can_change_ && !version_.ContentMatches(before)) {
      version_.MarkOutdated();
      NoteOutsideUse();
    }
    ++changes_.begun;
  }
  Result<Attributes> outcome = change(before);
  // A change that has failed may have been made in part.
  const Result<Attributes> after = outcome.ok() ? outcome : GetAttributes();
  const MutexLock lock(mutex_);
  if (after.ok()) version_.NoteOwnChange(*after);
  ++changes_.ended;
  return outcome;
}

void StoredFile::BeginWrite(ByteRange range) {
  if (!others_can_change_) return;
  const MutexLock lock(mutex_);
  ++writes_begun_;
  writes_under_way_.push_back(range);
}

void StoredFile::RecordWrite(ByteRange part, Placement placement) {
  if (!others_can_change_) return;
  const MutexLock lock(mutex_);
  placement == Placement::kAppended ? written_.AddAppend(part) : written_.AddWrite(part);
}

void StoredFile::EndWrite(ByteRange range) {
  if (!others_can_change_) return;
  const MutexLock lock(mutex_);
  writes_under_way_.erase(std::ranges::find(writes_under_way_, range));
}

bool StoredFile::HasTooManyWrites() const {
  if (!others_can_change_) return false;
  const MutexLock lock(mutex_);
  return written_.count() > kMostWrittenRanges;
}

int64_t StoredFile::appended_up_to() const {
  const MutexLock lock(mutex_);
  return written_.appended_up_to();
}

void StoredFile::ForgetSavedWrites() {
  const MutexLock lock(mutex_);
  written_.KeepOnly({writes_under_way_.data(), writes_under_way_.size()});
}

void StoredFile::ForgetWritesIf(absl::FunctionRef<bool()> is_clean) {
  uint32_t writes = 0;
  {
    const MutexLock lock(mutex_);
    if (!writes_under_way_.empty() || written_.count() == 0) return;
    writes = writes_begun_;
  }
  if (!is_clean()) return;
  const MutexLock lock(mutex_);
  if (writes_begun_ == writes) written_.Clear();
}

void StoredFile::MarkOutdated() {
  NoteOutsideUse();
  const MutexLock lock(mutex_);
  version_.MarkOutdated();
}

bool StoredFile::IsOutdated() const {
  const MutexLock lock(mutex_);
  return version_.outdated();
}

bool StoredFile::HasChanged(const Attributes& seen, Scrutiny scrutiny) {
  if (!others_can_change_) return false;
  uint32_t changes = 0;
  {
    const MutexLock lock(mutex_);
    if (version_.outdated()) return true;
    // If a change of ours is under way, it checks for outside changes itself.
    if (!changes_.idle() || version_.Matches(seen, scrutiny)) return false;
    changes = changes_.begun;
  }
  // `seen` may be from before our last change, or from the middle of it.
  const Result<Attributes> stored = GetAttributes();
  const MutexLock lock(mutex_);
  return stored.ok() && changes_.begun == changes && !version_.Matches(*stored, scrutiny);
}

Result<Attributes> StoredFile::Adopt() {
  TRUCE_TRY_ASSIGN(const Attributes stored, GetAttributes());
  const MutexLock lock(mutex_);
  version_.Adopt(stored);
  times_ = {stored.st_mtim, stored.st_ctim};
  if (writes_under_way_.empty()) {
    written_.Clear();
  } else {
    written_.KeepOnly({writes_under_way_.data(), writes_under_way_.size()});
  }
  written_.NoteResized(stored.st_size);
  return stored;
}

}  // namespace truce
