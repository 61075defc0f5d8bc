// The half of CachedFile that writes: to the cache, and from there to the store.

#include <algorithm>
#include <cstring>

#include "base/blocking.h"
#include "cache/cached_file.h"

namespace truce {
namespace {

constexpr int64_t kLongestSave = ToFrames(MiB(4)).count();
constexpr Duration kRetryDelay = std::chrono::seconds(1);
constexpr Duration kLockedPagePatience = std::chrono::milliseconds(100);
constexpr int kMostTries = 8;

// A new page with the bytes of `base`, but those of `patch` from `begin` to `end`.
Page Patched(PagePool& pool, const Page& base, const Page& patch, int64_t begin, int64_t end) {
  Page page = pool.Allocate();
  std::memcpy(page.get(), base.get(), kFrameSize);
  std::memcpy(page.get() + begin, patch.get() + begin, end - begin);
  return page;
}

}  // namespace

Errno CachedFile::Write(int64_t offset, std::span<const iovec> data, Route route, Cursor& cursor) {
  const ByteRange range = RangeOf(offset, data);
  const FileCache::Limits limits = cache_.CurrentLimits();
  return WriteCoherently(range, route, [&] {
    TRUCE_TRY(Admit(range, route, limits));
    return Install(FilePages::CopyOf(cache_.pages_, offset, data), route, cursor, limits);
  });
}

Errno CachedFile::Write(int64_t offset, FilePages data, Cursor& cursor) {
  if ((offset - data.range.begin) % kFrameSize != 0) {
    return Write(offset, data.Buffers(), Route::kDirect, cursor);
  }
  data.range = {offset, offset + data.length()};
  const FileCache::Limits limits = cache_.CurrentLimits();
  TRUCE_TRY(Admit(data.range, Route::kDirect, limits));
  return Install(std::move(data), Route::kDirect, cursor, limits);
}

Errno CachedFile::WriteThrough(int64_t offset, std::span<const iovec> data, Route route) {
  const ByteRange range = RangeOf(offset, data);
  AwaitFrames(Claim::kBulk, range);
  return WriteCoherently(range, route, [&] {
    TRUCE_TRY(Bypass(range, [&] { return backing_.Save(offset, data); }));
    const Residency::Lock lock(residency_);
    NoteDelivery(range, route, Queue::kPassed);
    return kOk;
  });
}

Errno CachedFile::WriteCoherently(ByteRange range, Route route, Change write) {
  if (route != Route::kPageCache) return write();
  // A page of which the write covers only a part stays locked if the kernel did not have it.
  const int64_t last = PageAt(range.end - 1);
  const bool partial = range.begin > StartOfPage(last) || range.end % kFrameSize != 0;
  const int64_t unlocked_end = partial ? StartOfPage(last) : range.end;

  for (int tries = 1;; ++tries) {
    const Errno outcome = write();
    ByteRange suspect;
    std::future<void> last_page_gone;
    uint32_t mapping_writes = 0;
    {
      const Residency::Lock lock(residency_);
      // The kernel keeps the pages of a failed request too, empty.
      if (!outcome.ok()) NoteDelivery(range, route, Queue::kPassed);
      suspect = map_.refetches.Suspect(range);
      if (suspect.empty()) {
        map_.refetches.NoteWriteDone();
        return outcome;
      }
      mapping_writes = mapping_writes_;
      if (suspect.end > unlocked_end) {
        last_page_gone = residency_.Unmap(map_, PageRun{last, last + 1}.bytes());
      }
    }
    BlockingWatch::AboutToBlock();
    DropKernelPages({suspect.begin, std::min(suspect.end, unlocked_end)});
    // If this times out the page is locked, by this write, which it has therefore not missed.
    if (last_page_gone.valid()) last_page_gone.wait_for(kLockedPagePatience);

    const Residency::Lock lock(residency_);
    // A mapping that had changed such a page has just written it back, old bytes and all.
    if (outcome.ok() && mapping_writes_ != mapping_writes && tries < kMostTries) continue;
    map_.refetches.NoteWriteDone();
    return outcome;
  }
}

Errno CachedFile::Admit(ByteRange range, Route route, const FileCache::Limits& limits) {
  cache_.flusher_.SetLimit(limits.dirty);
  TRUCE_TRY(cache_.flusher_.AwaitRoom(*this));
  if (route == Route::kMapping) return kOk;
  AwaitFrames(Claim::kBulk, range);
  // The store may have recovered, and then the writer need not hear of it.
  return state().error.ok() ? kOk : WriteBack();
}

Errno CachedFile::Install(FilePages data, Route route, Cursor& cursor,
                          const FileCache::Limits& limits) {
  const ByteRange range = data.range;
  if (range.empty()) return kOk;
  const Residency::Lock lock(residency_);
  TRUCE_TRY(Complete(data));
  size_ = std::max(size_, range.end);
  if (route == Route::kMapping) ++mapping_writes_;

  Stream& stream = cursor.writes_;
  stream.Advance(range);
  const Queue home = HomeFor(stream, size_, limits);
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    Block& block = residency_.Touch(map_, index, home);
    if (!stream.sequential()) residency_.Reference(block);
    const PageMask pages = PagesIn(index, range);
    const ByteRange part = block.Span(pages);
    for (int64_t page = PageAt(part.begin); page < PageFrom(part.end); ++page) {
      block.Put(page, std::move(data.pages[page - data.first_page()]));
    }
    dirty_ += FramesOf(pages & ~(block.dirty | block.saving));
    block.dirty |= pages;
    block.unread &= ~pages;
    if (route == Route::kPageCache) block.mapped |= pages;
    dirty_blocks_.insert(index);
    residency_.Update(block);
  }

  if (flush_due_ == kNever) flush_due_ = SystemClock().Now() + kWriteBackDelay;
  if (const ByteRange passed = stream.TakePassed(); !passed.empty()) write_behind_to_ = passed.end;
  ReportDirty();
  return kOk;
}

Errno CachedFile::Complete(FilePages& data) {
  const ByteRange range = data.range;
  const int64_t first = data.first_page();
  const int64_t last = PageAt(range.end - 1);
  const int64_t head = range.begin % kFrameSize;
  const int64_t tail = range.end - last * kFrameSize;
  // What the first page has before the range, and the last one after it.
  Page before;
  Page after;
  while (true) {
    if (frozen_ || IsLoading(range)) {
      AwaitChange();
      continue;
    }
    before = head == 0 ? PagePool::Zeros() : Find(first);
    after = tail == kFrameSize || range.end >= size_ ? PagePool::Zeros() : Find(last);
    if (before != nullptr && after != nullptr) break;
    const int64_t page = before == nullptr ? first : last;
    TRUCE_TRY(Load(ClaimLoad({page, page + 1}, Queue::kActive, /*trust_kernel=*/false)));
  }
  Page& front = data.pages.front();
  if (head != 0) front = Patched(cache_.pages_, before, front, head, kFrameSize);
  Page& back = data.pages[last - first];
  if (tail != kFrameSize) back = Patched(cache_.pages_, after, back, 0, tail);
  return kOk;
}

Errno CachedFile::Alter(std::optional<int64_t> new_size, Change change) {
  const Residency::Lock lock(residency_);
  new_size ? Freeze() : TakeTurn();
  const Errno outcome = RunUnlocked(change);
  if (outcome.ok() && new_size) Cut(*new_size);
  EndTurn();
  return outcome;
}

Errno CachedFile::Bypass(ByteRange range, Change change) {
  const Residency::Lock lock(residency_);
  Freeze();
  Errno outcome = Sweep(kWholeFile.end);
  if (outcome.ok()) {
    Result<int64_t> size = size_;
    outcome = RunUnlocked([&] {
      const Errno changed = change();
      size = backing_.StoredSize();
      return changed.ok() ? size.error() : changed;
    });
    Forget(range, /*unmapped=*/false);
    if (size.ok()) Cut(*size);
  }
  EndTurn();
  return outcome;
}

void CachedFile::Forget(ByteRange range, bool unmapped) {
  map_.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
    const PageMask pages = PagesIn(block.index, range);
    dirty_ -= FramesOf(block.dirty & pages);
    block.Drop(pages);
    if (unmapped) block.mapped &= ~pages;
    if (block.dirty == 0) dirty_blocks_.erase(block.index);
    residency_.Update(block);
  });
  ReportDirty();
}

// The kernel drops its own pages beyond a new size.
void CachedFile::Cut(int64_t size) {
  if (size < size_) {
    Forget({StartOfPage(PageFrom(size)), kWholeFile.end}, /*unmapped=*/true);
    Block* block = map_.Find(BlockAt(size));
    if (const Page last = block != nullptr ? block->Get(PageAt(size)) : nullptr) {
      block->Put(PageAt(size),
                 Patched(cache_.pages_, PagePool::Zeros(), last, 0, size % kFrameSize));
    }
  }
  size_ = stored_size_ = size;
}

void CachedFile::ReportDirty() {
  if (dirty_ == Frames(0)) {
    error_ = kOk;
    flush_due_ = kNever;
    write_behind_to_ = 0;
  }
  cache_.flusher_.Report(*this, dirty_, error_);
  // A write-back under way reports when it ends.
  if (flush_due_ == kNever) return;
  cache_.flusher_.Schedule(*this, write_behind_to_ > 0 && error_.ok() ? Instant() : flush_due_);
}

Errno CachedFile::WriteBack() {
  const Residency::Lock lock(residency_);
  if (dirty_ == Frames(0)) return kOk;
  TakeTurn();
  const Errno outcome = Sweep(kWholeFile.end);
  EndTurn();
  return outcome;
}

void CachedFile::Flush() {
  const Residency::Lock lock(residency_);
  TakeTurn();
  const bool behind_only = write_behind_to_ > 0 && SystemClock().Now() < flush_due_;
  Sweep(behind_only ? write_behind_to_ : kWholeFile.end).Ignore();  // It stays in `error_`.
  EndTurn();
}

void CachedFile::TakeTurn() {
  while (turn_taken_) AwaitChange();
  turn_taken_ = true;
}

void CachedFile::Freeze() {
  TakeTurn();
  frozen_ = true;
  while (loads_ > 0) AwaitChange();
}

void CachedFile::EndTurn() {
  turn_taken_ = frozen_ = false;
  changed_.SignalAll();
}

Errno CachedFile::Sweep(int64_t end) {
  write_behind_to_ = 0;
  if (end == kWholeFile.end) flush_due_ = kNever;
  // Short saves let a throttled writer go on while the next one runs.
  const int64_t longest = std::min(kLongestSave, cache_.CurrentLimits().dirty.count() / 2);
  PageRun rest{0, PageFrom(std::min(end, size_))};
  Errno outcome;
  while (outcome.ok()) {
    const PageRun run = NextDirtyRun(rest, longest);
    if (run.first == run.end) break;
    outcome = Save(run);
    rest.first = run.end;
    if (outcome.ok()) ReportDirty();
  }
  if (!outcome.ok()) flush_due_ = SystemClock().Now() + kRetryDelay;
  if (!outcome.ok() || end == kWholeFile.end) error_ = outcome;
  ReportDirty();
  return outcome;
}

CachedFile::PageRun CachedFile::NextDirtyRun(PageRun limit, int64_t longest) {
  PageRun run;
  if (limit.first >= limit.end) return run;
  auto index = dirty_blocks_.lower_bound(BlockOfPage(limit.first));
  for (; index != dirty_blocks_.end() && *index * kBlockPages < limit.end; ++index) {
    const PageMask dirty = map_.Find(*index)->dirty & PagesIn(*index, limit.bytes());
    if (dirty == 0) continue;
    const int skipped = std::countr_zero(dirty);
    const int64_t first = *index * kBlockPages + skipped;
    if (run.first == run.end) run = {first, first};
    if (first != run.end) break;
    run.end += std::countr_one(dirty >> skipped);
    if (run.end % kBlockPages != 0 || run.end - run.first >= longest) break;
  }
  run.end = std::min(run.end, run.first + longest);
  return run;
}

Errno CachedFile::Save(PageRun run) {
  const ByteRange range{run.bytes().begin, std::min(run.bytes().end, size_)};
  FilePages data{range};
  data.pages.reserve(run.end - run.first);
  for (int64_t page = run.first; page < run.end; ++page) data.pages.push_back(Find(page));
  map_.ForEachIn(range, [&](Block& block) {
    block.saving = PagesIn(block.index, range);
    block.dirty &= ~block.saving;
  });

  BlockingWatch::AboutToBlock();
  const Errno outcome = RunTimed(cache_.store_latency_.writes,
                                 [&] { return backing_.Save(range.begin, data.Buffers()); });

  if (outcome.ok()) stored_size_ = std::max(stored_size_, range.end);
  map_.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
    if (!outcome.ok()) block.dirty |= block.saving;
    dirty_ -= FramesOf(block.saving & ~block.dirty);
    block.saving = 0;
    if (block.dirty == 0) dirty_blocks_.erase(block.index);
    residency_.Update(block);
  });
  residency_.Pass(map_, range);
  return outcome;
}

}  // namespace truce
