#include "fs/file_node.h"

#include <spdlog/spdlog.h>
#include <unistd.h>

#include <bit>
#include <ctime>

#include "base/blocking.h"
#include "fs/store/buffers.h"
#include "fs/store/file_time.h"

namespace truce {
namespace {

using Placement = StoredFile::Placement;

constexpr int64_t kSectorSize = 512;
constexpr Bytes kLargestPreload = KiB(128);
constexpr auto kLongestWaitForAppend = std::chrono::milliseconds(200);

// Filesystems limit a file's size at, or just short of, a large power of two.
bool MayExceedSizeLimit(int64_t size, int64_t new_size) {
  const auto order = [](int64_t bytes) {
    return std::bit_width(static_cast<uint64_t>(bytes) + MiB(1).count());
  };
  return new_size > GiB(1).count() && new_size > size &&
         (order(new_size) > order(size) || new_size > GiB(1024).count());
}

uint64_t HistoryKey(const FileContext& context, const Attributes& stored) {
  return stored.st_ino ^ (uint64_t{context.connection->device()} << 40);
}

}  // namespace

FileNode::FileNode(const FileContext& context, NodeId node, const Attributes& stored)
    : context_(context),
      store_(context.store),
      stored_(context.store, node, stored, context.shared),
      mode_(stored.st_mode),
      cached_(context.cached_store, *this, {context.connection, node, HistoryKey(context, stored)},
              stored.st_size),
      mappings_(context.mappings, cached_, stored_) {}

FileNode::~FileNode() {
  while (!opens_.empty()) Release(opens_.front());
  cached_.Discard();
  ReleaseIfClean();
}

bool FileNode::is_open() const {
  const MutexLock lock(mutex_);
  return !opens_.empty();
}

bool FileNode::IsDeleted() const {
  const Result<Attributes> stored = stored_.GetAttributes();
  return stored.ok() && stored->st_nlink == 0;
}

OpenFile& FileNode::Open(int access_mode) {
  if (access_mode == O_RDWR) mappings_.AddOpen();
  const MutexLock revalidation(revalidation_);
  const MutexLock lock(mutex_);
  const auto place = opens_.emplace(opens_.end(), *this, access_mode);
  place->place = place;
  return *place;
}

void FileNode::Preload(OpenFile& open, absl::FunctionRef<bool()> wanted) {
  const MutexLock revalidation(revalidation_);
  if (kernel_size_.was_wrong()) return;
  {
    const MutexLock lock(mutex_);
    if (opens_.size() > 1) return;
  }
  const CachedFile::State cached = state();
  const bool suits = cached.size > 0 && Bytes(cached.size) <= kLargestPreload &&
                     cached.resident == Frames(0) && !cached.kernel_is_outdated;
  if (!suits || !wanted()) return;
  NoteAccess(open);
  cached_.Preload(open.cursor);
}

void FileNode::Release(OpenFile& open) {
  cached_.Close(open.cursor);
  // A mapping may have been written after the last close. An error stays for fsync to report.
  if (context_.shared && open.access_mode == O_RDWR) WriteBack().Ignore();
  if (open.access_mode == O_RDWR) mappings_.RemoveOpen();
  CloseInStore();
  const MutexLock lock(mutex_);
  opens_.erase(open.place);
}

void FileNode::CloseInStore() {
  if (!IsClean()) {
    const MutexLock lock(mutex_);
    if (!std::exchange(open_in_store_, true)) return;
  }
  store_.Close(node());
}

void FileNode::ReleaseIfClean() {
  stored_.ForgetWritesIf([this] { return IsClean(); });
  {
    const MutexLock lock(mutex_);
    if (!std::exchange(open_in_store_, false)) return;
  }
  CloseInStore();
}

void FileNode::Present(Attributes& attributes) {
  const CachedFile::State cached = state();
  const WriteTimes times = stored_.times();
  const MutexLock lock(mutex_);
  attributes.st_size = cached.size;
  attributes.st_mtim = times.mtime;
  attributes.st_ctim = LaterOf(attributes.st_ctim, times.ctime);
  // Count dirty pages as allocated. They may have blocks already, so cap the sum at the
  // file's size.
  const int64_t all_blocks = PageFrom(cached.size) * (kFrameSize / kSectorSize);
  const int64_t dirty_blocks = ToBytes(cached.dirty).count() / kSectorSize;
  attributes.st_blocks =
      std::max(attributes.st_blocks, std::min(attributes.st_blocks + dirty_blocks, all_blocks));
  // The store's block count may predate a write-back, and tar takes 0 to mean a file of only holes.
  if (written_ && cached.size > 0 && attributes.st_blocks == 0) {
    attributes.st_blocks = kFrameSize / kSectorSize;
  }
}

Result<Attributes> FileNode::SetAttributes(const AttributeChanges& changes) {
  if (changes.atime) accessed_ = false;
  // Fetch pending mmap writes first, or their later arrival would overwrite the new mtime.
  if (changes.mtime && !changes.size) FetchMappedWrites();
  Result<Attributes> outcome = Errno(EIO);
  if (changes.size) {
    const MutexLock revalidation(revalidation_);
    outcome = SetSizeOrTimes(changes);
  } else if (changes.mtime || changes.atime) {
    outcome = SetSizeOrTimes(changes);
  } else {
    outcome = stored_.ChangeMetadata([&] { return store_.SetAttributes(node(), changes); });
  }
  const MutexLock lock(mutex_);
  if (outcome.ok()) mode_ = outcome->st_mode;
  return outcome;
}

Result<Attributes> FileNode::SetSizeOrTimes(const AttributeChanges& changes) {
  Result<Attributes> outcome = Errno(EIO);
  TRUCE_TRY(cached_.Alter(changes.size, [&]() -> Errno {
    const std::optional<Attributes> unchanged = LeaveToWriteBack(changes);
    outcome = unchanged ? *unchanged : stored_.SetSizeOrTimes(changes);
    if (outcome.ok() && changes.size) {
      mappings_.originals().NoteZeroed({*changes.size, kWholeFile.end});
      kernel_size_.NoteTruncated(*changes.size);
    }
    const MutexLock lock(mutex_);
    if (outcome.ok() && changes.size == 0) written_ = false;
    return outcome.error();
  }));
  return outcome;
}

// tar sets the mtime of each file that it has just written. Write-back has to set it again anyway,
// so we can skip the call to the store.
std::optional<Attributes> FileNode::LeaveToWriteBack(const AttributeChanges& changes) {
  static const uid_t self = geteuid();
  const bool only_mtime = changes.mtime && !changes.atime && !changes.size && !changes.mode &&
                          !changes.uid && !changes.gid;
  if (!only_mtime || context_.shared || is_protected_ || IsClean()) return std::nullopt;
  const Result<Attributes> stored = stored_.GetAttributes();
  // Only its owner and root may set a file's times.
  if (!stored.ok() || (self != 0 && self != stored->st_uid)) return std::nullopt;
  return stored_.LeaveMtimeToNextSave(*changes.mtime) ? std::optional(*stored) : std::nullopt;
}

Errno FileNode::DropSetId(absl::FunctionRef<mode_t(const Attributes&)> reduced) {
  {
    const MutexLock lock(mutex_);
    if (!HasSetId(mode_)) return kOk;
  }
  TRUCE_TRY_ASSIGN(const Attributes stored, stored_.GetAttributes());
  const mode_t mode = reduced(stored);
  if (mode == (stored.st_mode & ALLPERMS)) return kOk;
  TRUCE_TRY(SetAttributes({.mode = mode}).error());
  context_.connection->DropAttributes(node());
  return kOk;
}

void FileNode::NoteAccess(OpenFile& open) {
  if (open.moves_atime && open.moves_atime.exchange(false)) accessed_ = true;
}

bool FileNode::SaveAccessTime() {
  return accessed_ && accessed_.exchange(false) && store_.NoteAccess(node()).ok();
}

Errno FileNode::ChangeMetadata(absl::FunctionRef<Errno()> change) {
  if (!store_.OthersCanChange()) return change();
  Errno outcome;
  const auto change_and_look = [&] {
    outcome = change();
    return stored_.GetAttributes();
  };
  stored_.ChangeMetadata(change_and_look).error().Ignore();
  return outcome;
}

void FileNode::Revalidate(const Attributes& seen, Scrutiny scrutiny) {
  if (!store_.OthersCanChange()) return;
  if (HasSetId(seen.st_mode)) {
    const MutexLock lock(mutex_);
    mode_ = seen.st_mode;
  }
  if (stored_.HasChanged(seen, scrutiny)) {
    const MutexLock revalidation(revalidation_);
    if (stored_.HasChanged(seen, scrutiny)) Reload();
  }
  // The kernel ignores attributes that it gets while we are dropping its pages.
  cached_.AwaitInvalidation();
}

void FileNode::Reload() {
  MarkOutdated();
  const std::unique_lock no_append(appending_,
                                   std::chrono::system_clock::now() + kLongestWaitForAppend);
  if (!no_append.owns_lock()) return;

  const int64_t old_size = state().size;
  const auto adopt = [&]() -> Errno {
    TRUCE_TRY_ASSIGN(const Attributes stored, stored_.Adopt());
    const MutexLock lock(mutex_);
    mode_ = stored.st_mode;
    return kOk;
  };
  if (!cached_.Bypass(kWholeFile, adopt).ok()) return MarkOutdated();
  ExpectSize(old_size);
  cached_.InvalidateKernel();
}

void FileNode::CorrectKernelSize() {
  kernel_size_.NoteWrong(state().size);
  context_.connection->DropAttributes(node());
}

void FileNode::ExpectSize(int64_t size) {
  if (store_.OthersCanChange() && state().size != size) CorrectKernelSize();
}

Result<FilePages> FileNode::Read(OpenFile& open, ByteRange range, Route route) {
  open.was_read = true;
  NoteAccess(open);
  Result<FilePages> data = cached_.Read(range, route, open.cursor);
  if (data.ok() && route == Route::kPageCache && mappings_.originals().active()) {
    mappings_.originals().NoteRead(range.begin, data->Buffers());
  }
  const bool cut_off = data.error() == Errno(ESTALE);
  if (!cut_off && (!data.ok() || data->range.end == range.end || !kernel_size_.was_wrong()))
    return data;

  const MutexLock revalidation(revalidation_);
  if (cut_off) {
    TRUCE_TRY_ASSIGN(const Attributes stored, stored_.GetAttributes());
    if (stored_.HasChanged(stored, Scrutiny::kByTimes)) Reload();
    if (route == Route::kDirect) return cached_.Read(range, route, open.cursor);
  }
  // The kernel learns of a smaller size from a short read, but ignores that during an invalidation,
  // and would then show zeros up to the old size. So return an error, which makes it ask once more.
  if (route == Route::kPageCache && (cut_off || state().kernel_is_outdated)) return Errno(ESTALE);
  return data;
}

Result<bool> FileNode::BeginWrite(ByteRange range, Route route) {
  {
    const MutexLock lock(mutex_);
    // The kernel sends a mapping's changes only once, so never refuse them.
    if (!sync_error_.ok() && route != Route::kMapping) return sync_error_;
    written_ = true;
  }
  if (const Errno limited = LimitWriteRecord(); !limited.ok() && route != Route::kMapping) {
    return limited;
  }
  stored_.NoteModified();
  // Always cache a mapping's write-back: no program would see the error from a write-through.
  if (route == Route::kMapping) return true;
  if (range.end > GiB(1).count() && MayExceedSizeLimit(state().size, range.end)) return false;
  return !is_protected_ && context_.space.Take(node(), space_, range);
}

Result<int64_t> FileNode::Write(OpenFile& open, const WriteRequest& request) {
  if (request.route == Route::kMapping && mappings_.originals().active()) {
    TRUCE_TRY(WriteChangedBytes(open, request));
    return SizeOf(request.data);
  }
  const bool appends = request.append && request.route != Route::kMapping;
  std::unique_lock appending(appending_, std::defer_lock);
  int64_t offset = request.offset;
  if (appends) {
    appending.lock();
    const ByteRange sent = RangeOf(offset, request.data);
    TRUCE_TRY_ASSIGN(offset, kernel_size_.OffsetOfAppend(sent, request.route, state().size));
  }
  // If we moved the append, the kernel's copy is at the wrong offset and has to be dropped.
  const bool misplaced = offset != request.offset;
  const Route route = misplaced ? Route::kDirect : request.route;
  if (misplaced) cached_.InvalidateKernel();

  const ByteRange range = RangeOf(offset, request.data);
  TRUCE_TRY_ASSIGN(const bool may_wait, BeginWrite(range, route));
  const auto placement =
      appends && offset == state().size ? Placement::kAppended : Placement::kAtOffset;
  int64_t written = range.end - range.begin;
  TRUCE_TRY(RunWrite(range, [&] {
    if (!may_wait) {
      return WriteThrough({offset, request.data, route, appends, request.writer}, placement,
                          written);
    }
    return cached_.Write(offset, request.data, route, open.cursor,
                         [&] { stored_.RecordWrite(range, placement); });
  }));
  if (misplaced) CorrectKernelSize();
  if (request.route == Route::kPageCache && mappings_.originals().active()) {
    mappings_.originals().NoteWrite(request.offset, Slice(request.data, 0, written));
  }
  return written;
}

void FileNode::BeforeRefusing(OpenFile& open, const WriteRequest& request) {
  if (request.route == Route::kDirect && request.append) open.direct_append_failed = true;
  // The kernel will take the write's pages for invalid, and read them anew over what a mapping has
  // changed there. So fetch those changes first.
  if (request.route == Route::kPageCache && mappings_.can_be_mapped()) {
    cached_.DropKernelPagesOfWrite(RangeOf(request.offset, request.data));
  }
}

std::optional<int64_t> FileNode::SizeForTruncation(OpenFile& open, int64_t size) {
  if (!open.direct_append_failed.exchange(false) || !stored_.used_outside()) return size;
  size = std::max(size, kernel_size_.data_end());
  return size < state().size ? std::optional(size) : std::nullopt;
}

Errno FileNode::WriteChangedBytes(OpenFile& open, const WriteRequest& request) {
  const ByteRange range = RangeOf(request.offset, request.data);
  const std::vector<ByteRange> changed =
      mappings_.originals().TakeChanges(request.offset, request.data);
  TRUCE_TRY(BeginWrite(range, Route::kMapping).error());
  return RunWrite(range, [&]() -> Errno {
    for (const ByteRange part : changed) stored_.RecordWrite(part, Placement::kAtOffset);
    // If no other process has used the file, the unchanged bytes are still correct, so write whole
    // pages, which is faster.
    if (!stored_.used_outside()) {
      TRUCE_TRY(cached_.Write(request.offset, request.data, Route::kMapping, open.cursor));
      if (stored_.used_outside()) MarkOutdated();
      return kOk;
    }
    for (const ByteRange part : changed) {
      const BufferList bytes = Slice(request.data, part.begin - range.begin, part.length());
      TRUCE_TRY(cached_.Write(part.begin, bytes, Route::kMapping, open.cursor));
    }
    return kOk;
  });
}

Result<int64_t> FileNode::Write(OpenFile& open, int64_t offset, FilePages data, User writer) {
  int64_t written = data.length();
  const ByteRange range{offset, offset + written};
  TRUCE_TRY_ASSIGN(const bool may_wait, BeginWrite(range, Route::kDirect));
  TRUCE_TRY(RunWrite(range, [&] {
    if (!may_wait) {
      return WriteThrough({offset, data.Buffers(), Route::kDirect, false, writer},
                          Placement::kAtOffset, written);
    }
    return cached_.Write(offset, std::move(data), open.cursor,
                         [&] { stored_.RecordWrite(range, Placement::kAtOffset); });
  }));
  return written;
}

Errno FileNode::WriteThrough(const WriteRequest& request, Placement placement, int64_t& written) {
  // Write back earlier data first. It was already accepted, so it may use any space that the daemon
  // can get, not only the writer's share.
  TRUCE_TRY(WriteBack());
  // The file is clean now, so the next write forgets this record, also if the store refuses.
  stored_.RecordWrite(RangeOf(request.offset, request.data), placement);
  const auto write = [&](int64_t start, int64_t length) {
    const BufferList part = Slice(request.data, start, length);
    return store_.ChargeTo(request.writer, [&] {
      return cached_.WriteThrough(request.offset + start, part, request.route);
    });
  };
  const int64_t length = SizeOf(request.data);
  const int64_t old_size = state().size;
  // How much of a write that failed is known to be in the store. A store writes in order, so if the
  // file has grown, all up to its new end is there, unless another process has extended it.
  const auto stored_part = [&] {
    int64_t end = state().size > old_size ? state().size : 0;
    if (stored_.used_outside())
      end = placement == Placement::kAppended ? stored_.appended_up_to() : 0;
    return std::clamp<int64_t>(end - request.offset, 0, length);
  };
  const Errno refusal = write(0, length);
  written = refusal.ok() ? length : 0;
  if (refusal.code() == ENOSPC || refusal.code() == EDQUOT || refusal.code() == EFBIG) {
    // Some of the rest may fit, a page at a time.
    for (written = stored_part(); written < length;) {
      const int64_t piece =
          std::min(length - written, kFrameSize - (request.offset + written) % kFrameSize);
      if (!write(written, piece).ok()) break;
      written += piece;
    }
    if (placement == Placement::kAppended) written = std::max(written, stored_part());
    // A reader may have given the kernel the old bytes between two pieces.
    if (written > 0 && request.route == Route::kPageCache) {
      cached_.DropKernelPagesOfWrite(RangeOf(request.offset, request.data));
    }
  }
  ExpectSize(written > 0 ? std::max(old_size, request.offset + written) : old_size);
  return written > 0 ? kOk : refusal;
}

Errno FileNode::RunWrite(ByteRange range, absl::FunctionRef<Errno()> write) {
  stored_.ForgetWritesIf([this] { return IsClean(); });
  stored_.BeginWrite(range);
  const Errno outcome = write();
  stored_.EndWrite(range);
  return outcome;
}

Errno FileNode::LimitWriteRecord() {
  if (!stored_.HasTooManyWrites()) return kOk;
  return cached_.WhileClean([this] { stored_.ForgetSavedWrites(); });
}

Errno FileNode::Allocate(int flags, ByteRange range, User writer) {
  const bool zeroes = (flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) != 0;
  const int64_t old_size = state().size;
  const Errno outcome = cached_.Bypass(zeroes ? range : ByteRange{}, [&]() -> Errno {
    TRUCE_TRY(stored_.Allocate(flags, range, writer));
    if (zeroes) mappings_.originals().NoteZeroed(range);
    const MutexLock lock(mutex_);
    written_ = false;
    return kOk;
  });
  const bool extends = outcome.ok() && (flags & FALLOC_FL_KEEP_SIZE) == 0;
  ExpectSize(extends ? std::max(old_size, range.end) : old_size);
  return outcome;
}

Result<int64_t> FileNode::Seek(int64_t offset, Region region) {
  if (offset < 0) return Errno(ENXIO);
  // A mapping may have dirty pages in the hole that we are about to report or skip. Fetch them, and
  // repeat until the hole stays the same.
  for (int64_t fetched_from = -1;;) {
    TRUCE_TRY(WriteBack());
    TRUCE_TRY_ASSIGN(const int64_t hole, store_.Seek(node(), offset, Region::kHole));
    if (region == Region::kData && hole > offset) return offset;
    const Result<int64_t> data = store_.Seek(node(), hole, Region::kData);
    if (hole == std::exchange(fetched_from, hole)) return region == Region::kHole ? hole : data;
    FetchMappedWrites({hole, data.ok() ? *data : state().size});
  }
}

Result<Bytes> FileNode::Evict() {
  const CachedFile::State before = state();
  cached_.DropKernelPages(kWholeFile);
  TRUCE_TRY(cached_.Bypass(kWholeFile, [] { return kOk; }));
  ExpectSize(before.size);
  return ToBytes(before.resident);
}

Errno FileNode::Flush() {
  if (context_.shared || !state().error.ok()) TRUCE_TRY(WriteBack());
  const MutexLock lock(mutex_);
  return sync_error_;
}

void FileNode::FetchMappedWrites(ByteRange range) {
  if (mappings_.can_be_mapped()) cached_.DropKernelPages(range);
}

Errno FileNode::WriteBackWithMappings() {
  FetchMappedWrites();
  return WriteBack();
}

Errno FileNode::Sync(bool data_only) {
  TRUCE_TRY(WriteBack());
  BlockingWatch::AboutToBlock();
  const Errno synced = data_only ? store_.SyncData(node()) : store_.Sync(node());
  if (!synced.ok() && store_.SyncCanBeRetried(synced)) return synced;
  context_.lost.NoteSyncOutcome(synced);
  const MutexLock lock(mutex_);
  if (sync_error_.ok()) sync_error_ = synced;
  return sync_error_;
}

Result<int64_t> FileNode::Load(int64_t offset, std::span<const iovec> buffers) {
  return store_.Read(node(), offset, buffers);
}

Errno FileNode::Save(std::span<const DataRun> runs) {
  const Errno outcome = stored_.Save(runs);
  if (!outcome.ok() && state().error.ok() && !IsClean()) {
    spdlog::error("cannot write a file back to the store: {}; its data stays in memory",
                  ErrnoText(outcome.code()));
  }
  return outcome;
}

Result<int64_t> FileNode::StoredSize() { return stored_.ReloadSize(); }

}  // namespace truce
