#include "cache/file/write_back.h"

#include <algorithm>
#include <bit>

#include "base/blocking.h"

namespace truce {
namespace {

constexpr Duration kRetryDelay = std::chrono::seconds(1);

}  // namespace

FileWriteBack::FileWriteBack(CacheServices& services, Flusher& flusher, FileContent& content,
                             BackingFile& backing)
    : services_(services),
      residency_(services.residency),
      flusher_(flusher),
      content_(content),
      backing_(backing) {}

void FileWriteBack::MarkDirty(Block& block, PageMask pages) {
  AddToDirty(FramesOf(pages & ~block.unsaved()));
  if (block.dirty == 0) dirty_blocks_.insert(block.index);
  block.dirty |= pages;
}

void FileWriteBack::ScheduleAfterWrite(pid_t writer, Route route, ByteRange passed) {
  writer_ = writer;
  dirty_from_mapping_ |= route == Route::kMapping;
  if (flush_due_ == kNever) flush_due_ = SystemClock().Now() + kWriteBackDelay;
  if (!passed.empty()) write_behind_to_ = passed.end;
  ReportToFlusher();
}

Errno FileWriteBack::SaveAll() {
  const Residency::Lock lock(residency_);
  if (dirty() == Frames(0)) return kOk;
  TakeTurn();
  const Errno outcome = SaveUpTo(kWholeFile.end);
  EndTurn();
  return outcome;
}

Errno FileWriteBack::Alter(std::optional<int64_t> new_size, Change change) {
  const Residency::Lock lock(residency_);
  TakeTurn();
  if (new_size) content_.Freeze();
  const Errno outcome = residency_.WithoutLock(change);
  if (outcome.ok() && new_size) Resize(*new_size);
  EndTurn();
  return outcome;
}

Errno FileWriteBack::WhileClean(absl::FunctionRef<void()> action) {
  const Residency::Lock lock(residency_);
  TakeTurn();
  content_.Freeze();
  const Errno outcome = SaveUpTo(kWholeFile.end);
  if (outcome.ok()) action();
  EndTurn();
  return outcome;
}

Errno FileWriteBack::Bypass(ByteRange range, Change change) {
  const Residency::Lock lock(residency_);
  TakeTurn();
  content_.Freeze();
  Errno outcome = SaveUpTo(kWholeFile.end);
  if (outcome.ok()) {
    Result<int64_t> size = content_.size();
    outcome = residency_.WithoutLock([&] {
      const Errno changed = change();
      size = backing_.StoredSize();
      return changed.ok() ? size.error() : changed;
    });
    Drop(range, /*kernel_dropped_too=*/false);
    if (size.ok()) Resize(*size);
  }
  EndTurn();
  return outcome;
}

void FileWriteBack::Discard() {
  {
    const Residency::Lock lock(residency_);
    TakeTurn();
    content_.Freeze();
    Drop(kWholeFile, /*kernel_dropped_too=*/true);
    EndTurn();
  }
  flusher_.AwaitIdle(*this);
}

void FileWriteBack::Flush() {
  const Residency::Lock lock(residency_);
  TakeTurn();
  const bool behind_only = write_behind_to_ > 0 && SystemClock().Now() < flush_due_;
  SaveUpTo(behind_only ? write_behind_to_ : kWholeFile.end).Ignore();  // It stays in `error_`.
  EndTurn();
}

void FileWriteBack::TakeTurn() {
  while (turn_taken_) {
    BlockingWatch::AboutToBlock();
    residency_.Wait(turn_ended_);
  }
  turn_taken_ = true;
}

void FileWriteBack::EndTurn() {
  content_.Thaw();
  turn_taken_ = false;
  turn_ended_.SignalAll();
}

Errno FileWriteBack::SaveUpTo(int64_t end) {
  write_behind_to_ = 0;
  if (end == kWholeFile.end) flush_due_ = kNever;
  PageRun rest{0, PageFrom(std::min(end, content_.size()))};
  Errno outcome;
  while (outcome.ok()) {
    const PageRun window = NextWindow(rest);
    if (window.empty()) break;
    outcome = SaveBatch(window);
    rest.first = window.end;
    if (outcome.ok()) ReportToFlusher();
  }
  if (!outcome.ok()) flush_due_ = SystemClock().Now() + kRetryDelay;
  if (!outcome.ok() || end == kWholeFile.end) error_.store(outcome);
  ReportToFlusher();
  return outcome;
}

Errno FileWriteBack::SaveBatch(PageRun window) {
  TRUCE_TRY(content_.CompletePartialPages(window));
  // A block with pages that are being saved is never erased, so the pointers stay valid.
  std::vector<Block*> blocks = DirtyBlocksIn(window);
  std::vector<FilePages> runs;
  for (Block* block : blocks) BeginSaving(*block, window, runs);
  std::erase_if(blocks, [](const Block* block) { return block->saving == 0; });
  if (runs.empty()) return kOk;
  const int64_t end = runs.back().range.end = std::min(runs.back().range.end, content_.size());

  const Instant start = SystemClock().Now();
  const Errno outcome = residency_.WithoutLock([&] { return WriteToStore(runs); });
  services_.store_latency.writes.Add((SystemClock().Now() - start).count());

  if (outcome.ok()) content_.NoteSaved(end);
  for (Block* block : blocks) EndSaving(*block, outcome.ok());
  // Our last references are in `runs`, and freeing that many pages is slow.
  return residency_.WithoutLock([&] {
    runs.clear();
    return outcome;
  });
}

PageRun FileWriteBack::NextWindow(PageRun rest) {
  PageRun window;
  if (rest.empty()) return window;
  const Frames limit = flusher_.batch_limit();
  Frames taken;
  for (auto index = dirty_blocks_.lower_bound(BlockOfPage(rest.first));
       index != dirty_blocks_.end() && *index * kBlockPages < rest.end && taken < limit; ++index) {
    const Block& block = *content_.blocks().Find(*index);
    const PageMask dirty = block.dirty & PagesIn(*index, rest.bytes());
    if (dirty == 0) continue;
    if (taken > Frames(0) && taken + FramesOf(dirty) > limit) break;
    const ByteRange span = block.Span(dirty);
    window = {taken == Frames(0) ? PageAt(span.begin) : window.first, PageFrom(span.end)};
    taken += FramesOf(dirty);
  }
  return window;
}

std::vector<Block*> FileWriteBack::DirtyBlocksIn(PageRun window) {
  std::vector<Block*> blocks;
  for (auto index = dirty_blocks_.lower_bound(BlockOfPage(window.first));
       index != dirty_blocks_.end() && *index * kBlockPages < window.end; ++index) {
    blocks.push_back(content_.blocks().Find(*index));
  }
  return blocks;
}

void FileWriteBack::BeginSaving(Block& block, PageRun window, std::vector<FilePages>& runs) {
  // Skip partial pages. They were first written after this write-back began, so can wait for
  // the next.
  block.saving = block.dirty & ~block.partial & PagesIn(block.index, window.bytes());
  block.dirty &= ~block.saving;
  for (PageMask left = block.saving; left != 0; left &= left - 1) {
    const int64_t page = block.index * kBlockPages + std::countr_zero(left);
    if (runs.empty() || runs.back().range.end != StartOfPage(page)) {
      runs.push_back({.range = {StartOfPage(page), StartOfPage(page)}});
    }
    runs.back().range.end = StartOfPage(page + 1);
    runs.back().pages.push_back(block.Get(page));
  }
}

void FileWriteBack::EndSaving(Block& block, bool saved) {
  if (!saved) block.dirty |= block.saving;
  AddToDirty(FramesOf(block.saving & ~block.dirty) * -1);
  block.saving = 0;
  if (block.dirty == 0) dirty_blocks_.erase(block.index);
  const ByteRange bytes = block.Span(~PageMask{0});
  // The writer may still append to the block at the end of the file, so that one is not passed.
  const bool passed = block.first_access == AccessPattern::kStream && bytes.end <= content_.size();
  residency_.Update(block);
  if (passed) residency_.NoteStreamPassed(content_.blocks(), bytes);
}

Errno FileWriteBack::WriteToStore(const std::vector<FilePages>& runs) {
  BlockingWatch::AboutToBlock();
  std::vector<std::vector<iovec>> buffers;
  std::vector<DataRun> extents;
  buffers.reserve(runs.size());
  extents.reserve(runs.size());
  Bytes size;
  for (const FilePages& run : runs) {
    extents.push_back({run.range.begin, buffers.emplace_back(run.Buffers())});
    size += Bytes(run.length());
  }
  flusher_.BeginSave();
  const Errno outcome = backing_.Save(extents);
  flusher_.EndSave(outcome.ok() ? size : Bytes(0));
  services_.flushers.Rebalance();
  return outcome;
}

void FileWriteBack::Drop(ByteRange range, bool kernel_dropped_too) {
  for (const Block& block : content_.blocks().In(range)) {
    const PageMask dropped = block.dirty & PagesIn(block.index, range);
    AddToDirty(FramesOf(dropped) * -1);
    if (dropped != 0 && dropped == block.dirty) dirty_blocks_.erase(block.index);
  }
  content_.Drop(range, kernel_dropped_too);
  ReportToFlusher();
}

void FileWriteBack::Resize(int64_t size) {
  // The kernel drops its own pages beyond a new size.
  if (size < content_.size()) {
    Drop({StartOfPage(PageFrom(size)), kWholeFile.end}, /*kernel_dropped_too=*/true);
  }
  content_.SetSize(size);
}

void FileWriteBack::AddToDirty(Frames change) {
  if (change != Frames(0)) dirty_ = dirty() + change;
}

void FileWriteBack::ReportToFlusher() {
  if (dirty() == Frames(0)) {
    error_.store(kOk);
    flush_due_ = kNever;
    write_behind_to_ = 0;
    dirty_from_mapping_ = false;
  }
  // If `flush_due_` is kNever, a write-back is already under way, and will report again when
  // it ends.
  const bool at_once = flush_due_ != kNever && write_behind_to_ > 0 && error().ok();
  flusher_.Report(*this, {dirty(), error(), writer_, dirty_from_mapping_},
                  at_once ? Instant() : flush_due_);
}

}  // namespace truce
