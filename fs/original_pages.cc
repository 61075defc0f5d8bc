#include "fs/original_pages.h"

#include <algorithm>

namespace truce {
namespace {

struct PagePart {
  int64_t offset = 0;
  std::span<const std::byte> bytes;
};

// Cuts `data`, which starts at `offset`, into parts that each lie in one page and one buffer.
std::vector<PagePart> SplitAtPages(int64_t offset, std::span<const iovec> data) {
  std::vector<PagePart> parts;
  for (const iovec& buffer : data) {
    std::span rest(static_cast<const std::byte*>(buffer.iov_base), buffer.iov_len);
    while (!rest.empty()) {
      const int64_t length = std::min(std::ssize(rest), kFrameSize - offset % kFrameSize);
      parts.push_back({offset, rest.first(length)});
      rest = rest.subspan(length);
      offset += length;
    }
  }
  return parts;
}

void ExtendOrAdd(std::vector<ByteRange>& ranges, ByteRange range) {
  if (!ranges.empty() && ranges.back().end == range.begin) {
    ranges.back().end = range.end;
  } else {
    ranges.push_back(range);
  }
}

}  // namespace

void OriginalPages::Stop() {
  const MutexLock lock(mutex_);
  active_ = false;
  total_ -= std::ssize(originals_) * kFrameSize;
  originals_.clear();
}

void OriginalPages::NoteRead(int64_t offset, std::span<const iovec> data) {
  const MutexLock lock(mutex_);
  if (!active_) return;
  for (const auto& [at, part] : SplitAtPages(offset, data)) {
    std::ranges::copy(part, Renew(PageAt(at)).bytes.begin() + at % kFrameSize);
  }
}

void OriginalPages::NoteWrite(int64_t offset, std::span<const iovec> data) {
  const MutexLock lock(mutex_);
  if (!active_) return;
  for (const auto& [at, part] : SplitAtPages(offset, data)) {
    // A write of a whole page becomes its original. After a partial write to an uncached page, the
    // kernel must read the page before mapping it, which gives us the original then.
    Original* original = part.size() == kFrameSize ? &Renew(PageAt(at)) : Find(PageAt(at));
    if (original != nullptr) std::ranges::copy(part, original->bytes.begin() + at % kFrameSize);
  }
}

void OriginalPages::NoteZeroed(ByteRange range) {
  const MutexLock lock(mutex_);
  for (auto next = originals_.lower_bound(PageAt(range.begin));
       next != originals_.end() && next->first < PageFrom(range.end); ++next) {
    const int64_t start = StartOfPage(next->first);
    std::byte* bytes = next->second->bytes.data();
    std::fill(bytes + std::max<int64_t>(range.begin - start, 0),
              bytes + std::min(range.end - start, kFrameSize), std::byte{0});
  }
}

std::vector<ByteRange> OriginalPages::TakeChanges(int64_t offset, std::span<const iovec> data) {
  std::vector<ByteRange> changes;
  const MutexLock lock(mutex_);
  for (const auto& [at, part] : SplitAtPages(offset, data)) {
    Original* original = Find(PageAt(at));
    if (original == nullptr) {
      ExtendOrAdd(changes, {at, at + std::ssize(part)});
      continue;
    }
    std::byte* old = &original->bytes[at % kFrameSize];
    for (int64_t i = 0; i < std::ssize(part); ++i) {
      if (std::exchange(old[i], part[i]) != part[i]) ExtendOrAdd(changes, {at + i, at + i + 1});
    }
  }
  return changes;
}

void OriginalPages::BeginDrop() {
  const MutexLock lock(mutex_);
  for (const auto& [page, original] : originals_) original->being_dropped = true;
}

void OriginalPages::EndDrop() {
  const MutexLock lock(mutex_);
  const int64_t before = std::ssize(originals_);
  absl::erase_if(originals_, [](const auto& entry) { return entry.second->being_dropped; });
  total_ -= (before - std::ssize(originals_)) * kFrameSize;
}

OriginalPages::Original* OriginalPages::Find(int64_t page) {
  const auto found = originals_.find(page);
  return found == originals_.end() ? nullptr : found->second.get();
}

OriginalPages::Original& OriginalPages::Renew(int64_t page) {
  std::unique_ptr<Original>& original = originals_[page];
  if (original == nullptr) total_ += kFrameSize;
  original = std::make_unique<Original>();
  return *original;
}

}  // namespace truce
