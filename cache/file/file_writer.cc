#include "cache/file/file_writer.h"

#include <utility>

namespace truce {

FileWriter::FileWriter(CacheServices& services, Flusher& flusher, FileContent& content,
                       KernelCopies& kernel_copies, FileWriteBack& write_back)
    : services_(services),
      residency_(services.residency),
      flusher_(flusher),
      content_(content),
      kernel_copies_(kernel_copies),
      write_back_(write_back) {}

Errno FileWriter::Write(int64_t offset, std::span<const iovec> data, Route route, Cursor& cursor,
                        OnAccept on_accept) {
  const ByteRange range = RangeOf(offset, data);
  return kernel_copies_.WriteCoherently(range, route, [&] {
    TRUCE_TRY(Admit(range, route, cursor));
    return Install(FilePages::CopyOf(services_.pages, offset, data), route, cursor, on_accept);
  });
}

Errno FileWriter::Write(int64_t offset, FilePages data, Cursor& cursor, OnAccept on_accept) {
  if ((offset - data.range.begin) % kFrameSize != 0) {
    return Write(offset, data.Buffers(), Route::kDirect, cursor, on_accept);
  }
  data.range = {offset, offset + data.length()};
  TRUCE_TRY(Admit(data.range, Route::kDirect, cursor));
  return Install(std::move(data), Route::kDirect, cursor, on_accept);
}

Errno FileWriter::WriteThrough(ByteRange range, Route route, FileWriteBack::Change save) {
  kernel_copies_.AwaitFrames(Allocation::kBulk, range);
  return kernel_copies_.WriteCoherently(range, route, [&] {
    TRUCE_TRY(write_back_.Bypass(range, save));
    const Residency::Lock lock(residency_);
    if (route == Route::kPageCache) kernel_copies_.NoteMapped(range, AccessPattern::kStream);
    return kOk;
  });
}

Errno FileWriter::Admit(ByteRange range, Route route, const Cursor& cursor) {
  if (route == Route::kMapping) {
    // Throttle mmap write-back only if the kernel keeps some of these pages. Pages that we are
    // unmapping just move from its page cache to ours, and pageout is waiting for them.
    if (KernelKeepsAnyOf(range)) flusher_.AwaitRoomToWrite(cursor.opener);
    return kOk;
  }
  flusher_.AwaitRoomToWrite(cursor.opener);
  TRUCE_TRY(flusher_.Refusal());
  kernel_copies_.AwaitFrames(Allocation::kBulk, range);
  // Retry a failed write-back first. If the store has recovered, this write need not fail.
  return write_back_.error().ok() ? kOk : write_back_.SaveAll();
}

bool FileWriter::KernelKeepsAnyOf(ByteRange range) {
  const Residency::Lock lock(residency_);
  return kernel_copies_.AnyMapped(range);
}

Errno FileWriter::Install(FilePages data, Route route, Cursor& cursor, OnAccept on_accept) {
  const ByteRange range = data.range;
  if (range.empty()) return kOk;
  cursor.used.store(true, std::memory_order_relaxed);
  const Residency::Lock lock(residency_);
  TRUCE_TRY(content_.PrepareWrite(range, route));
  on_accept();
  if (route == Route::kMapping) kernel_copies_.NoteMappingWrite();

  Stream& stream = cursor.writes;
  stream.Advance(range, content_.size());
  const AccessPattern pattern = stream.PatternIn(content_.size());
  // mmap write-back is no reuse: it belongs to the same use as the fault that fetched the page.
  const bool overwrite_is_reuse = route != Route::kMapping && !stream.sequential();
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    Block& block = residency_.Touch(content_.blocks(), index, pattern);
    const PageMask pages = PagesIn(index, range);
    if (overwrite_is_reuse && (pages & block.used()) != 0) residency_.Reference(block);
    // A mapping's pages were counted when they were read, so leave their ghosts alone.
    if (route != Route::kMapping) residency_.NoteFirstUse(block, pages & ~block.used());
    content_.Overwrite(block, data);
    write_back_.MarkDirty(block, pages);
    block.unread &= ~pages;
    if (route == Route::kPageCache) block.mapped |= pages;
    residency_.Update(block);
  }
  if (route == Route::kPageCache) services_.probe_schedule.NoteTransfer(Bytes(range.length()));
  write_back_.ScheduleAfterWrite(cursor.opener, route, stream.TakePassed());
  return kOk;
}

}  // namespace truce
