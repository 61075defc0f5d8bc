// Reading, and what both halves of CachedFile share.

#include "cache/cached_file.h"

#include <algorithm>
#include <cstring>

#include "base/blocking.h"

namespace truce {
namespace {

using std::chrono_literals::operator""ms;

constexpr int64_t kLongestLoad = ToFrames(MiB(1)).count();
// While memory is plentiful, a smaller file is not worth the reference faults of a stream.
constexpr int64_t kSmallFile = MiB(1).count();

// After this long a request goes ahead without frames: pageout may be waiting for its page locks.
constexpr Duration kDemandPatience = 200ms;
constexpr Duration kBulkPatience = 1000ms;
constexpr Duration kPatienceStep = 2ms;

void ZeroFrom(FilePages& data, int64_t length) {
  for (size_t i = PageAt(length); i < data.pages.size(); ++i) {
    const int64_t kept = std::max<int64_t>(length - static_cast<int64_t>(i) * kFrameSize, 0);
    std::memset(data.pages[i].get() + kept, 0, kFrameSize - kept);
  }
}

}  // namespace

CachedFile::CachedFile(FileCache& cache, BackingFile& backing, FileIdentity identity, int64_t size)
    : cache_(cache),
      residency_(cache.residency_),
      backing_(backing),
      map_{std::move(identity)},
      size_(size),
      stored_size_(size) {}

void CachedFile::Discard() {
  {
    const Residency::Lock lock(residency_);
    Freeze();
    Forget(kWholeFile, /*unmapped=*/true);
    EndTurn();
  }
  cache_.flusher_.Cancel(*this);
}

CachedFile::State CachedFile::state() const {
  const MutexLock lock(residency_.mutex);
  const bool outdated =
      invalidation_.valid() && invalidation_.wait_for(0ms) != std::future_status::ready;
  return {size_, map_.resident, dirty_, error_, outdated};
}

Result<FilePages> CachedFile::Read(ByteRange range, Route route, Cursor& cursor) {
  AwaitFrames(Claim::kDemand, range);
  const FileCache::Limits limits = cache_.CurrentLimits();
  const Residency::Lock lock(residency_);
  FilePages data{{range.begin, std::max(range.begin, std::min(range.end, size_))}};
  if (data.range.empty()) return data;

  if (route == Route::kPageCache) map_.refetches.NoteRead(data.range);
  Stream& stream = cursor.reads_;
  residency_.Pass(map_, stream.Advance(data.range));
  residency_.Pass(map_, stream.TakePassed());
  const Queue home = cursor.keeps_ ? Queue::kActive : HomeFor(stream, size_, limits);
  const bool kernel_lost_pages = NoteDemand(data.range);
  ReadAhead(cursor, limits.read_ahead, home, !kernel_lost_pages);

  // A stream will want the rest of the block, and one read of the store costs less than two.
  const int64_t end_page = PageFrom(data.range.end);
  const bool roomy = limits.read_ahead >= Bytes(kBlockSize);
  const int64_t load_until =
      stream.sequential() && roomy ? (BlockOfPage(end_page - 1) + 1) * kBlockPages : end_page;
  data.pages.resize(end_page - data.first_page());
  const Errno outcome = Gather(data, home, load_until);
  data.range.end = std::clamp(size_, data.range.begin, data.range.end);
  // The kernel keeps the pages of a failed request too, empty.
  NoteDelivery(data.range, route, home);
  TRUCE_TRY(outcome);
  return data;
}

void CachedFile::Preload(Cursor& cursor) {
  const Result<FilePages> data = Read({0, state().size}, Route::kPageCache, cursor);
  if (!data.ok()) return;
  map_.identity.kernel->Fill(map_.identity.kernel_id, data->Buffers());
  // No page lock has held back an unmapping that came before the pages did.
  const Residency::Lock lock(residency_);
  NoteDelivery(data->range, Route::kPageCache, Queue::kPassed);
}

void CachedFile::Keep(Cursor& cursor) {
  const Residency::Lock lock(residency_);
  cursor.keeps_ = true;
  map_.ForEachIn(kWholeFile, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
    residency_.Reference(block);
  });
}

void CachedFile::Close(Cursor& cursor) {
  const Residency::Lock lock(residency_);
  SetReadingAhead(cursor, false);
  residency_.Pass(map_, cursor.reads_.Finish());
}

void CachedFile::DropKernelPages(ByteRange range) {
  if (range.empty()) return;
  std::shared_ptr<void> token;
  {
    const Residency::Lock lock(residency_);
    token = map_.refetches.NoteUnmapping(range);
    map_.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
      block.mapped &= ~PagesIn(block.index, range);
      residency_.Update(block);
    });
  }
  BlockingWatch::AboutToBlock();
  map_.identity.kernel->Drop(map_.identity.kernel_id, range);
}

void CachedFile::InvalidateKernel() {
  const Residency::Lock lock(residency_);
  invalidation_ = residency_.Unmap(map_, kWholeFile);
}

void CachedFile::AwaitInvalidation() const {
  std::shared_future<void> invalidation;
  {
    const MutexLock lock(residency_.mutex);
    invalidation = invalidation_;
  }
  if (invalidation.valid()) invalidation.wait_for(kBulkPatience);
}

void CachedFile::AwaitFrames(Claim claim, ByteRange range) {
  if (cache_.broker_.Admits(claim)) return;
  BlockingWatch::AboutToBlock();
  const Duration patience = claim == Claim::kDemand ? kDemandPatience : kBulkPatience;
  for (Duration waited{}; waited < patience; waited += kPatienceStep) {
    if (cache_.unmapper_.IsWorkingOn(map_.identity, range)) return;
    if (cache_.broker_.AwaitRoom(claim, kPatienceStep)) return;
  }
}

Queue CachedFile::HomeFor(const Stream& stream, int64_t size,
                          const FileCache::Limits& limits) const {
  const bool passing = stream.sequential() && (size > kSmallFile || limits.memory_is_short);
  return passing ? Queue::kPassed : Queue::kActive;
}

Page CachedFile::Find(int64_t page) {
  if (const Block* block = map_.Find(BlockOfPage(page))) {
    if (Page held = block->Get(page)) return held;
  }
  return page >= PageFrom(stored_size_) && !frozen_ ? PagePool::Zeros() : nullptr;
}

bool CachedFile::IsLoading(ByteRange range) {
  PageMask loading = 0;
  map_.ForEachIn(range,
                 [&](Block& block) { loading |= block.loading & PagesIn(block.index, range); });
  return loading != 0;
}

CachedFile::PageRun CachedFile::ClaimLoad(PageRun limit, Queue home, bool trust_kernel) {
  limit.end = std::min({limit.end, limit.first + kLongestLoad, PageFrom(stored_size_)});
  PageRun run{limit.first, limit.first};
  while (run.end < limit.end) {
    const int64_t index = BlockOfPage(run.end);
    PageMask missing = PagesIn(index, limit.bytes());
    if (const Block* block = map_.Find(index)) {
      missing &= ~(block->held() | block->loading | (trust_kernel ? block->mapped : 0));
    }
    const PageRun part{run.end, run.end + std::countr_one(missing >> run.end % kBlockPages)};
    if (part.first == part.end) break;
    Block& block = residency_.Touch(map_, index, home);
    block.loading |= PagesIn(index, part.bytes());
    residency_.Update(block);
    run.end = part.end;
    if (run.end % kBlockPages != 0) break;
  }
  if (run.first < run.end) ++loads_;
  return run;
}

Errno CachedFile::Load(PageRun run) {
  const ByteRange range = run.bytes();
  const int64_t expected = std::min(range.end, stored_size_) - range.begin;
  FilePages data;
  const Errno error = RunTimed(cache_.store_latency_.reads, [&]() -> Errno {
    BlockingWatch::AboutToBlock();
    data = FilePages::Allocate(cache_.pages_, range);
    TRUCE_TRY_ASSIGN(const int64_t loaded, backing_.Load(range.begin, data.Buffers()));
    if (loaded < expected) return Errno(ESTALE);
    ZeroFrom(data, expected);
    return kOk;
  });
  map_.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
    const PageMask pages = PagesIn(block.index, range);
    block.loading &= ~pages;
    if (error.ok()) {
      block.unread |= pages;
      const ByteRange part = block.Span(pages);
      for (int64_t page = PageAt(part.begin); page < PageFrom(part.end); ++page) {
        block.Put(page, std::move(data.pages[page - run.first]));
      }
    }
    residency_.Update(block);
  });
  --loads_;
  changed_.SignalAll();
  return error;
}

Errno CachedFile::Gather(FilePages& data, Queue home, int64_t load_until) {
  const int64_t end = PageFrom(data.range.end);
  for (int64_t page = data.first_page(); page < end;) {
    if (Page found = Find(page)) {
      data.pages[page++ - data.first_page()] = std::move(found);
      continue;
    }
    if (frozen_ || IsLoading(PageRun{page, page + 1}.bytes())) {
      AwaitChange();
      continue;
    }
    const PageRun run = ClaimLoad({page, load_until}, home, /*trust_kernel=*/false);
    const Errno error = Load(run);
    // The damage may lie in what nobody has asked for.
    if (!error.ok() && run.end <= end) return error;
    if (!error.ok()) load_until = end;
  }
  return kOk;
}

bool CachedFile::NoteDemand(ByteRange range) {
  int64_t hits = 0;
  Frames lost;
  map_.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(residency_.mutex) {
    const PageMask wanted = PagesIn(block.index, range);
    const PageMask kept = block.held() & ~block.unread;
    if ((wanted & ~kept) == 0) ++hits;
    if ((wanted & (kept | block.mapped)) != 0) residency_.Reference(block);
    lost += FramesOf(wanted & block.mapped);
  });
  cache_.hits_ += hits;
  cache_.misses_ += BlockAt(range.end - 1) - BlockAt(range.begin) + 1 - hits;
  // One page proves nothing: the kernel reads a page of which it has seen only a part written.
  return lost > Frames(1);
}

void CachedFile::NoteDelivery(ByteRange range, Route route, Queue home) {
  if (range.empty()) return;
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    Block& block = residency_.Touch(map_, index, home);
    const PageMask pages = PagesIn(index, range);
    block.unread &= ~pages;
    if (route == Route::kPageCache) block.mapped |= pages;
    residency_.Update(block);
  }
}

void CachedFile::ReadAhead(Cursor& cursor, Bytes widest, Queue home, bool trust_kernel) {
  if (!cursor.reads_.sequential()) SetReadingAhead(cursor, false);
  if (frozen_ || !cache_.broker_.Admits(Claim::kBulk)) return;
  const ByteRange range = cursor.reads_.TakeReadAhead(widest.count());
  const int64_t end = PageFrom(std::min(range.end, stored_size_));
  for (int64_t page = PageFrom(range.begin); page < end;) {
    const PageRun run = ClaimLoad({page, end}, home, trust_kernel);
    page = std::max(run.end, page + 1);
    if (run.first == run.end) continue;
    SetReadingAhead(cursor, true);
    cache_.read_ahead_.Post([this, run] {
      const Residency::Lock lock(residency_);
      Load(run).Ignore();  // A reader that gets there meets the error itself.
    });
  }
}

void CachedFile::SetReadingAhead(Cursor& cursor, bool reading_ahead) {
  if (std::exchange(cursor.reading_ahead_, reading_ahead) == reading_ahead) return;
  cache_.streams_reading_ahead_ += reading_ahead ? 1 : -1;
}

void CachedFile::AwaitChange() {
  BlockingWatch::AboutToBlock();
  changed_.Wait(residency_.mutex);
}

Errno CachedFile::RunUnlocked(Change change) {
  residency_.Unlock();
  const Errno outcome = change();
  residency_.mutex.Lock();
  return outcome;
}

Errno CachedFile::RunTimed(LatencyHistogram& latency, Change change) {
  const Instant start = SystemClock().Now();
  const Errno outcome = RunUnlocked(change);
  latency.Add((SystemClock().Now() - start).count());
  return outcome;
}

}  // namespace truce
