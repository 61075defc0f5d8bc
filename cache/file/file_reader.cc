#include "cache/file/file_reader.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "cache/common/cache_room.h"

namespace truce {
namespace {

// All streams together read ahead by at most 1/kReadAheadShare of the cache's room.
constexpr int64_t kReadAheadShare = 8;

// A stream keeps taking and freeing about a window of pages. Half of the page pool's spare limit
// lets it reuse them. A wider window would have the kernel clear new memory for most reads.
Bytes WidestReadAhead(Frames budget) { return std::clamp(ToBytes(budget) / 64, MiB(2), MiB(8)); }

}  // namespace

FileReader::FileReader(CacheServices& services, FileContent& content, KernelCopies& kernel_copies,
                       FileWriteBack& write_back)
    : services_(services),
      residency_(services.residency),
      content_(content),
      kernel_copies_(kernel_copies),
      write_back_(write_back) {}

template <typename PagesOf>
Frames FileReader::Count(ByteRange range, PagesOf pages_of) {
  Frames count;
  for (const Block& block : content_.blocks().In(range)) {
    count += FramesOf(std::invoke(pages_of, block) & PagesIn(block.index, range));
  }
  return count;
}

Result<FilePages> FileReader::Read(ByteRange range, Route route, Cursor& cursor) {
  cursor.used.store(true, std::memory_order_relaxed);
  const bool may_be_fault = route == Route::kPageCache && cursor.can_map_writable;
  const Errno refusal = may_be_fault ? write_back_.AwaitRoomToFault() : kOk;
  kernel_copies_.AwaitFrames(Allocation::kDemand, range);

  const Residency::Lock lock(residency_);
  range.end = std::clamp(content_.size(), range.begin, std::max(range.begin, range.end));
  FilePages data{range};
  if (range.empty()) return data;
  // Fail a possible mmap fault while the store refuses writes, unless all its pages are dirty
  // already and so cannot add to the dirty data.
  if (!refusal.ok() &&
      Count(range, &Block::unsaved) < ToFrames(Bytes(WholePages(range).length()))) {
    kernel_copies_.NoteMapped(range, AccessPattern::kStream);
    return refusal;
  }

  if (route == Route::kPageCache) kernel_copies_.BeginRead(range);
  if (may_be_fault) kernel_copies_.NoteFault(Bytes(range.length()));
  CountHits(range);
  const Repeat repeat = Advance(cursor, range, route);
  const AccessPattern pattern =
      cursor.warming ? AccessPattern::kWarming : cursor.reads.current().PatternIn(content_.size());
  const Errno outcome = content_.Gather(data, pattern, ReadAhead(cursor, range, pattern, repeat));
  if (route == Route::kPageCache) kernel_copies_.EndRead();
  data.range.end = std::clamp(content_.size(), range.begin, range.end);
  // Charge for the pages even on failure, because the kernel keeps them, empty.
  NoteDelivery(data.range, route, pattern, repeat);
  TRUCE_TRY(outcome);
  return data;
}

void FileReader::Preload(Cursor& cursor) {
  const Result<FilePages> data = Read({0, content_.size()}, Route::kPageCache, cursor);
  if (!data.ok()) return;
  const FileIdentity& file = content_.blocks().identity;
  file.kernel->Fill(file.kernel_id, data->Buffers());
  // No page lock protects a preload, so an unmapping may have run between the Read and the Fill.
  // Mark the pages as mapped again.
  const Residency::Lock lock(residency_);
  kernel_copies_.NoteMapped(data->range, AccessPattern::kSmallFile);
}

void FileReader::Keep(Cursor& cursor) {
  const Residency::Lock lock(residency_);
  cursor.warming = true;
  for (Block& block : content_.blocks().In(kWholeFile)) {
    residency_.Update(residency_.Touch(content_.blocks(), block.index, AccessPattern::kWarming));
  }
}

void FileReader::Close(Cursor& cursor) {
  if (!cursor.used) return;
  const Residency::Lock lock(residency_);
  SetReadingAhead(cursor, 0);
  for (Stream& stream : cursor.reads.all()) {
    residency_.NoteStreamPassed(content_.blocks(), stream.Finish());
  }
  residency_.NoteStreamPassed(content_.blocks(), cursor.writes.Finish());
  if (write_back_.dirty() == Frames(0)) kernel_copies_.ProbeIfDue(kWholeFile);
}

FileReader::Repeat FileReader::Advance(Cursor& cursor, ByteRange range, Route route) {
  StreamSet& streams = cursor.reads;
  BlockMap& blocks = content_.blocks();
  if (streams.MayBeCatchingUp(range, content_.size()) && residency_.WasUsed(blocks, range)) {
    streams.CatchUp(range, content_.size());
    return Repeat::kCatchingUp;
  }
  residency_.NoteStreamPassed(blocks, streams.Advance(range, content_.size()));
  const ByteRange passed = streams.current().TakePassed();
  residency_.NoteStreamPassed(blocks, passed);
  if (route == Route::kDirect) return Repeat::kReuse;

  services_.probe_schedule.NoteTransfer(Bytes(range.length()));
  kernel_copies_.ProbeIfDue({0, passed.end});
  // A read of pages marked as mapped means that the kernel dropped them. One page is not enough to
  // tell, because the kernel also reads a page that was only partly written.
  return Count(range, &Block::mapped) > Frames(1) ? Repeat::kKernelDropped : Repeat::kReuse;
}

void FileReader::CountHits(ByteRange range) {
  int64_t hits = 0;
  for (const Block& block : content_.blocks().In(range)) {
    if ((PagesIn(block.index, range) & ~(block.held() & ~block.unread)) == 0) ++hits;
  }
  services_.hits += hits;
  services_.misses += BlockAt(range.end - 1) - BlockAt(range.begin) + 1 - hits;
}

int64_t FileReader::ReadAhead(Cursor& cursor, ByteRange range, AccessPattern pattern,
                              Repeat repeat) {
  const int64_t end_page = PageFrom(range.end);
  if (!cursor.reads.current().sequential()) {
    if (cursor.streams_reading_ahead > 0) SetReadingAhead(cursor, cursor.reads.CountSequential());
    return end_page;
  }
  const Ledger ledger = services_.broker.Snapshot();
  const int streams = std::max(services_.streams_reading_ahead, 1);
  const Bytes widest = std::min(ToBytes(CacheRoom(ledger)) / kReadAheadShare / streams,
                                WidestReadAhead(ledger.budget()));
  if (ledger.Admits(Allocation::kBulk) &&
      content_.Prefetch(cursor.reads.current().TakeReadAhead(widest.count()), pattern,
                        /*trust_kernel=*/repeat != Repeat::kKernelDropped)) {
    SetReadingAhead(cursor, cursor.reads.CountSequential());
  }
  // A stream will want the rest of the block, and one read of the store costs less than two.
  return widest >= Bytes(kBlockSize) ? (BlockOfPage(end_page - 1) + 1) * kBlockPages : end_page;
}

void FileReader::SetReadingAhead(Cursor& cursor, int streams) {
  services_.streams_reading_ahead += streams - std::exchange(cursor.streams_reading_ahead, streams);
}

void FileReader::NoteDelivery(ByteRange range, Route route, AccessPattern pattern, Repeat repeat) {
  if (range.empty()) return;
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    Block& block = residency_.Touch(content_.blocks(), index, pattern);
    const PageMask pages = PagesIn(index, range);
    const PageMask missed = pages & ~block.used();
    if (repeat == Repeat::kReuse) {
      if (missed != pages) residency_.Reference(block);
      residency_.NoteMisses(block, missed);
    } else {
      residency_.NoteFirstUse(block, missed);
    }
    block.unread &= ~pages;
    if (route == Route::kPageCache) block.mapped |= pages;
    residency_.Update(block);
  }
}

}  // namespace truce
