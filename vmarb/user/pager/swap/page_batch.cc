#include "vmarb/user/pager/swap/page_batch.h"

#include <lz4.h>
#include <xxhash.h>

#include <array>
#include <cstring>

#include "base/check.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {
namespace {

// A page that compresses to more than this is kept as it is.
constexpr int kLargestCompressed = kPageSize * 3 / 4;
// After this many such pages in a row, only every kRetryEvery-th is tried.
constexpr int kFailuresBeforeSkipping = 2;
constexpr int kRetryEvery = 32;
// A smaller hole in a slot is not worth a system call.
constexpr uint32_t kSmallestDiscard = 8;

uint32_t PagesFor(uint32_t bytes) { return (bytes + kPageSize - 1) / kPageSize; }

// Compresses pages, and stops trying on data that does not compress.
class Compressor {
 public:
  // `page` itself, or something smaller that lasts until the next call.
  std::span<const std::byte> Compress(const std::byte* page) {
    if (IsZeroPage(page)) return {};
    int size = 0;
    if (failures_ < kFailuresBeforeSkipping || failures_ % kRetryEvery == 0) {
      size = LZ4_compress_default(reinterpret_cast<const char*>(page),
                                  reinterpret_cast<char*>(out_.data()), kPageSize, out_.size());
    }
    failures_ = size > 0 ? 0 : failures_ + 1;
    return size > 0 ? std::span<const std::byte>(out_.data(), size) : std::span(page, kPageSize);
  }

 private:
  std::array<std::byte, kLargestCompressed> out_{};
  int failures_ = 0;
};

}  // namespace

uint32_t PageChecksum(const std::byte* page) { return XXH3_64bits(page, kPageSize); }

Slice::Slice(std::shared_ptr<PageBatch> batch, uint32_t first, uint32_t pages)
    : batch_(std::move(batch)), first_(first), pages_(pages) {
  if (batch_) batch_->Claim(first_, pages_);
}

Slice& Slice::operator=(Slice other) noexcept {
  std::swap(batch_, other.batch_);
  std::swap(first_, other.first_);
  std::swap(pages_, other.pages_);
  return *this;
}

Slice::~Slice() {
  // The last reference frees the whole batch, so it need not release its pages one by one.
  if (batch_ && batch_.use_count() > 1) batch_->Unclaim(first_, pages_);
}

Slice Slice::Sub(uint64_t first, uint64_t pages) const {
  TRUCE_CHECK(first + pages <= pages_);
  return {batch_, static_cast<uint32_t>(first_ + first), static_cast<uint32_t>(pages)};
}

PageBatch::PageBatch(BatchStorage& storage, PageBuffer pages, Instant last_access)
    : storage_(storage),
      id_(++storage.batches_made),
      last_access_(last_access),
      memory_(std::move(pages)),
      pages_(memory_.pages()) {
  Account(Tier::kHeld, Frames(size()));
}

PageBatch::~PageBatch() {
  Account(tier_, Frames(0));
  if (slot_) storage_.swap.Free(*slot_);
}

void PageBatch::SuggestSwapCopy(uint32_t page, const Slice& swap_copy) {
  const Slice* original = swap_copy.batch().SwapCopyOf(swap_copy.first());
  const Slice& source = original != nullptr ? *original : swap_copy;
  if (!source.batch().HasChecksumOf(source.first(), memory_.page(page))) return;
  swap_copies_.resize(size());
  swap_copies_[page] = source;
}

const Slice* PageBatch::SwapCopyOf(uint32_t page) const {
  return swap_copies_.empty() || swap_copies_[page].empty() ? nullptr : &swap_copies_[page];
}

Frames PageBatch::Pack() {
  TRUCE_CHECK(tier_ == Tier::kHeld);
  Compressor compressor;
  uint32_t end = 0;
  uint64_t unpacked_size = 0;
  // Pack in place. The end of the blob never passes the page that is being read.
  for (uint32_t index = 0; index < size(); ++index) {
    Page& page = pages_[index];
    page.extent = {end, 0};
    if (!wanted(index) || SwapCopyOf(index) != nullptr) continue;
    page.checksum = PageChecksum(memory_.page(index));
    const std::span<const std::byte> packed = compressor.Compress(memory_.page(index));
    std::byte* place = memory_.page(0) + end;
    if (!packed.empty() && place != packed.data())
      std::memmove(place, packed.data(), packed.size());
    page.extent.size = packed.size();
    end += packed.size();
    if (!packed.empty()) unpacked_size += kPageSize;
  }
  memory_.Truncate(PagesFor(end));
  compressed_well_ = memory_.pages() * kPageSize * 3 <= unpacked_size * 2;
  wanted_at_last_discard_ = wanted_pages_;
  Account(memory_.empty() ? Tier::kOnDisk : Tier::kCompressed, Frames(PagesFor(end)));
  return Frames(wanted_pages_);
}

Frames PageBatch::StartWrite() {
  TRUCE_CHECK(tier_ == Tier::kCompressed);
  slot_ = storage_.swap.StartWrite({memory_.page(0), memory_.pages() * kPageSize});
  Account(Tier::kWriting, resident_);
  return resident_;
}

void PageBatch::FinishWrite(bool succeeded) {
  if (succeeded) {
    memory_.Truncate(0);
    Account(Tier::kOnDisk, Frames(0));
  } else {
    storage_.swap.Free(*std::exchange(slot_, std::nullopt));
    Account(Tier::kCompressed, resident_);
  }
}

bool PageBatch::Unpack(uint32_t page, std::span<const std::byte> packed, std::byte* out) const {
  if (packed.empty()) {
    std::memset(out, 0, kPageSize);
  } else if (packed.size() == kPageSize) {
    std::memcpy(out, packed.data(), kPageSize);
  } else if (LZ4_decompress_safe(reinterpret_cast<const char*>(packed.data()),
                                 reinterpret_cast<char*>(out), static_cast<int>(packed.size()),
                                 kPageSize) != kPageSize) {
    return false;
  }
  return HasChecksumOf(page, out);
}

bool PageBatch::HasChecksumOf(uint32_t page, const std::byte* content) const {
  return PageChecksum(content) == pages_[page].checksum;
}

void PageBatch::Claim(uint32_t first, uint32_t count) {
  for (Page& page : std::span(pages_).subspan(first, count)) {
    if (page.claims++ == 0) ++wanted_pages_;
  }
}

void PageBatch::Unclaim(uint32_t first, uint32_t count) {
  uint32_t unwanted_from = first;
  for (uint32_t index = first; index < first + count; ++index) {
    if (--pages_[index].claims == 0) continue;
    Drop(unwanted_from, index - unwanted_from);
    unwanted_from = index + 1;
  }
  Drop(unwanted_from, first + count - unwanted_from);
}

void PageBatch::Drop(uint32_t first, uint32_t count) {
  if (count == 0) return;
  wanted_pages_ -= count;
  if (!swap_copies_.empty()) std::fill_n(swap_copies_.begin() + first, count, Slice());
  if (tier_ == Tier::kHeld) {
    memory_.Discard(first, count);
    Account(tier_, resident_ - Frames(count));
  } else if (tier_ == Tier::kOnDisk && slot_ && wanted_pages_ <= wanted_at_last_discard_ / 4) {
    DiscardUnwantedBlocks();
  }
}

void PageBatch::DiscardUnwantedBlocks() {
  wanted_at_last_discard_ = wanted_pages_;
  uint32_t unwanted_from = 0;
  const auto discard_up_to = [&](uint32_t block) {
    if (block < unwanted_from + kSmallestDiscard) return;
    storage_.swap.Discard(*slot_, unwanted_from, block - unwanted_from);
  };
  for (const Page& page : pages_) {
    if (page.claims == 0 || page.extent.size == 0) continue;
    discard_up_to(page.extent.offset / kPageSize);
    unwanted_from = PagesFor(page.extent.offset + page.extent.size);
  }
  discard_up_to(PagesFor(pages_.back().extent.offset + pages_.back().extent.size));
}

void PageBatch::Account(Tier tier, Frames resident) {
  (tier_ == Tier::kHeld ? storage_.held : storage_.compressed) -= resident_;
  tier_ = tier;
  resident_ = resident;
  (tier_ == Tier::kHeld ? storage_.held : storage_.compressed) += resident_;
}

}  // namespace truce
