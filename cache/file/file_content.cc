#include "cache/file/file_content.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "base/blocking.h"

namespace truce {
namespace {

constexpr int64_t kLongestLoad = ToFrames(MiB(1)).count();

void ZeroFrom(FilePages& data, int64_t length) {
  for (size_t i = PageAt(length); i < data.pages.size(); ++i) {
    const int64_t kept = std::max<int64_t>(length - static_cast<int64_t>(i) * kFrameSize, 0);
    std::memset(data.pages[i].get() + kept, 0, kFrameSize - kept);
  }
}

// A new page with the bytes of `base`, but those of `patch` from `begin` to `end`.
Page Patched(PagePool& pool, const Page& base, const Page& patch, int64_t begin, int64_t end) {
  Page page = pool.Allocate();
  std::memcpy(page.get(), base.get(), begin);
  std::memcpy(page.get() + begin, patch.get() + begin, end - begin);
  std::memcpy(page.get() + end, base.get() + end, kFrameSize - end);
  return page;
}

ByteRange BytesOfPage(int64_t page) { return PageRun{page, page + 1}.bytes(); }

}  // namespace

FileContent::FileContent(CacheServices& services, BackingFile& backing, FileIdentity identity,
                         int64_t size)
    : services_(services),
      residency_(services.residency),
      backing_(backing),
      blocks_(std::move(identity)),
      size_(size),
      stored_size_(size) {}

Page FileContent::Find(int64_t page) {
  if (const Block* block = blocks_.Find(BlockOfPage(page))) {
    if ((block->partial & BitOfPage(page)) != 0) return nullptr;
    if (Page held = block->Get(page)) return held;
  }
  return page >= PageFrom(stored_size_) && !frozen_ ? PagePool::Zeros() : nullptr;
}

Errno FileContent::Gather(FilePages& data, AccessPattern pattern, int64_t load_until) {
  const int64_t end = PageFrom(data.range.end);
  data.pages.resize(end - data.first_page());
  for (int64_t page = data.first_page(); page < end;) {
    if (Page found = Find(page)) {
      data.pages[page++ - data.first_page()] = std::move(found);
      continue;
    }
    if (frozen_ || IsLoading(BytesOfPage(page))) {
      AwaitChange();
      continue;
    }
    const PageRun run = ClaimLoad({page, load_until}, pattern, /*trust_kernel=*/false);
    const Errno error = Load(run, ShortLoad::kFails);
    if (!error.ok() && run.end <= end) return error;
    // The error may be in the extra pages that nobody asked for, so try again without them.
    if (!error.ok()) load_until = end;
  }
  return kOk;
}

bool FileContent::Prefetch(ByteRange range, AccessPattern pattern, bool trust_kernel) {
  if (frozen_) return false;
  bool started = false;
  const int64_t end = PageFrom(std::min(range.end, stored_size_));
  for (int64_t page = PageFrom(range.begin); page < end;) {
    const PageRun run = ClaimLoad({page, end}, pattern, trust_kernel);
    page = std::max(run.end, page + 1);
    if (run.empty()) continue;
    started = true;
    services_.read_ahead.Post(blocks_.identity.kernel.get(), [this, run] {
      const Residency::Lock lock(residency_);
      Load(run, ShortLoad::kFails).Ignore();  // A reader that gets there meets the error itself.
    });
  }
  return started;
}

Errno FileContent::PrepareWrite(ByteRange range, Route route) {
  const int64_t first = PageAt(range.begin);
  const int64_t last = PageAt(range.end - 1);
  while (true) {
    if (frozen_ || IsLoading(range)) {
      AwaitChange();
      continue;
    }
    if (route == Route::kMapping) return kOk;
    const int64_t page = WriteMustLoad(range, first) ? first : last;
    if (!WriteMustLoad(range, page)) return kOk;
    TRUCE_TRY(Load(ClaimLoad({page, page + 1}, AccessPattern::kScattered, /*trust_kernel=*/false),
                   ShortLoad::kFails));
  }
}

void FileContent::Overwrite(Block& block, FilePages& data) {
  const ByteRange range = data.range;
  const ByteRange part = block.Span(PagesIn(block.index, range));
  for (int64_t page = PageAt(part.begin); page < PageFrom(part.end); ++page) {
    Page& written = data.pages[page - data.first_page()];
    if (range.begin > StartOfPage(page) || range.end - StartOfPage(page) < kFrameSize) {
      Patch(block, page, written, range);
      continue;
    }
    block.Put(page, std::move(written));
    if ((block.partial & BitOfPage(page)) != 0) partial_pages_.Erase(BytesOfPage(page));
    block.partial &= ~BitOfPage(page);
  }
  if (range.end <= part.end && range.end > size()) size_ = range.end;
}

Errno FileContent::CompletePartialPages(PageRun run) {
  for (int64_t page = run.first; page < run.end;) {
    const Block* block = blocks_.Find(BlockOfPage(page));
    if (block == nullptr || block->partial == 0) {
      page = (BlockOfPage(page) + 1) * kBlockPages;
    } else if ((block->partial & BitOfPage(page)) == 0) {
      ++page;
    } else if ((block->loading & BitOfPage(page)) != 0) {
      AwaitChange();
    } else {
      const int64_t end = page + std::countr_one(block->partial >> page % kBlockPages);
      // If another process has truncated the store's file, we must still save the written bytes.
      TRUCE_TRY(Load(ClaimLoad({page, end}, block->first_access, /*trust_kernel=*/false),
                     ShortLoad::kEndsInZeros));
    }
  }
  return kOk;
}

void FileContent::NoteSaved(int64_t end) { stored_size_ = std::max(stored_size_, end); }

void FileContent::Freeze() {
  frozen_ = true;
  while (loads_ > 0) AwaitChange();
}

void FileContent::Thaw() {
  if (std::exchange(frozen_, false)) changed_.SignalAll();
}

void FileContent::Drop(ByteRange range, bool kernel_dropped_too) {
  for (Block& block : blocks_.In(range)) {
    const PageMask pages = PagesIn(block.index, range);
    block.Drop(pages);
    if (kernel_dropped_too) block.mapped &= ~pages;
    residency_.Update(block);
  }
  partial_pages_.Erase(range);
}

void FileContent::SetSize(int64_t size) {
  const int64_t page = PageAt(size);
  Block* block = size < this->size() ? blocks_.Find(BlockAt(size)) : nullptr;
  if (const Page last = block != nullptr ? block->Get(page) : nullptr) {
    block->Put(page, Patched(services_.pages, PagePool::Zeros(), last, 0, size % kFrameSize));
    if ((block->partial & BitOfPage(page)) != 0 &&
        partial_pages_.AddKnownBytes(page, {size, kWholeFile.end})) {
      block->partial &= ~BitOfPage(page);
    }
  }
  size_ = stored_size_ = size;
}

PageRun FileContent::ClaimLoad(PageRun limit, AccessPattern pattern, bool trust_kernel) {
  limit.end = std::min({limit.end, limit.first + kLongestLoad, PageFrom(stored_size_)});
  PageRun run{limit.first, limit.first};
  while (run.end < limit.end) {
    const int64_t index = BlockOfPage(run.end);
    PageMask missing = PagesIn(index, limit.bytes());
    if (const Block* block = blocks_.Find(index)) {
      missing &= ~((block->held() & ~block->partial) | block->loading |
                   (trust_kernel ? block->mapped : 0));
    }
    const PageRun part{run.end, run.end + std::countr_one(missing >> run.end % kBlockPages)};
    if (part.empty()) break;
    Block& block = residency_.Touch(blocks_, index, pattern);
    block.loading |= PagesIn(index, part.bytes());
    residency_.Update(block);
    run.end = part.end;
    if (run.end % kBlockPages != 0) break;
  }
  if (!run.empty()) ++loads_;
  return run;
}

Errno FileContent::Load(PageRun run, ShortLoad short_load) {
  const ByteRange range = run.bytes();
  const int64_t expected = std::min(range.end, stored_size_) - range.begin;
  FilePages data;
  const Instant start = SystemClock().Now();
  const Errno error = residency_.WithoutLock([&]() -> Errno {
    BlockingWatch::AboutToBlock();
    data = FilePages::Allocate(services_.pages, range);
    TRUCE_TRY_ASSIGN(const int64_t loaded, backing_.Load(range.begin, data.Buffers()));
    if (loaded < expected && short_load == ShortLoad::kFails) return Errno(ESTALE);
    ZeroFrom(data, std::min(loaded, expected));
    return kOk;
  });
  services_.store_latency.reads.Add((SystemClock().Now() - start).count());

  for (Block& block : blocks_.In(range)) {
    const PageMask pages = PagesIn(block.index, range);
    const ByteRange part = block.Span(pages);
    for (int64_t page = PageAt(part.begin); error.ok() && page < PageFrom(part.end); ++page) {
      PutLoadedPage(block, page, std::move(data.pages[page - run.first]));
    }
    block.loading &= ~pages;
    residency_.Update(block);
  }
  load_has_failed_ |= !error.ok();
  --loads_;
  changed_.SignalAll();
  return error;
}

void FileContent::PutLoadedPage(Block& block, int64_t page, Page loaded) {
  if ((block.partial & BitOfPage(page)) != 0) {
    partial_pages_.Merge(page, block.Get(page).get(), loaded.get());
    block.partial &= ~BitOfPage(page);
  } else {
    block.unread |= BitOfPage(page);
  }
  block.Put(page, std::move(loaded));
}

bool FileContent::IsLoading(ByteRange range) {
  if (loads_ == 0) return false;
  for (const Block& block : blocks_.In(range)) {
    if ((block.loading & PagesIn(block.index, range)) != 0) return true;
  }
  return false;
}

bool FileContent::ReplacesPage(ByteRange range, int64_t page) const {
  const ByteRange bytes = BytesOfPage(page);
  return range.begin <= bytes.begin && range.end >= std::min(bytes.end, size());
}

bool FileContent::WriteMustLoad(ByteRange range, int64_t page) {
  if (ReplacesPage(range, page) || page >= PageFrom(stored_size_)) return false;
  const Block* block = blocks_.Find(BlockOfPage(page));
  if (block == nullptr) return true;
  // A page that only the kernel has need not be loaded now. But after a failed load it is, so that
  // the writer gets the error instead of a later write-back.
  const PageMask cached = block->held() | (load_has_failed_ ? 0 : block->mapped);
  return (cached & BitOfPage(page)) == 0;
}

void FileContent::Patch(Block& block, int64_t page, const Page& written, ByteRange range) {
  const PageMask bit = BitOfPage(page);
  Page base = block.Get(page);
  if (base == nullptr) {
    base = PagePool::Zeros();
    if (page < PageFrom(stored_size_)) {
      block.partial |= bit;
      partial_pages_.AddKnownBytes(page, {stored_size_, kWholeFile.end});
    }
  }
  if ((block.partial & bit) != 0 && partial_pages_.AddKnownBytes(page, range))
    block.partial &= ~bit;
  // Keep our copy for the next partial write. An append needs no mark: it ends in the block's
  // highest page, which is kept anyway as the sample page.
  if (range.end <= size()) block.patched |= bit;

  const int64_t start = StartOfPage(page);
  block.Put(page, Patched(services_.pages, base, written, std::max<int64_t>(range.begin - start, 0),
                          std::min(range.end - start, kFrameSize)));
}

void FileContent::AwaitChange() {
  BlockingWatch::AboutToBlock();
  residency_.Wait(changed_);
}

}  // namespace truce
