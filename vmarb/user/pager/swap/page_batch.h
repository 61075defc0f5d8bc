// Pages that were evicted from a process together. They move from tier to tier as a unit.
//
//            Pack                 StartWrite               FinishWrite
//    held ---------> compressed -------------> writing ---------------> on disk
//                        ^                        |
//                        +------------------------+ if the write fails
//
// Held pages are Mach's inactive pages: unmapped, but whole and in RAM. Packing turns them into a
// blob, in which a page that is zero, or unchanged since its last trip to disk, takes no room.
//
// Invariants:
//  1. The content of a page never changes, so parent and child share batches after a fork.
//  2. A page is kept exactly as long as some Slice covers it.
//  3. A page that comes out of a blob has passed its checksum.

#pragma once

#include <boost/intrusive/set_hook.hpp>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "base/units.h"
#include "vmarb/user/pager/swap/page_buffer.h"
#include "vmarb/user/pager/swap/swap_file.h"

namespace truce {

class PageBatch;

uint32_t PageChecksum(const std::byte* page);

// A reference to some consecutive pages of a batch, which keeps them alive.
class Slice {
 public:
  Slice() = default;
  Slice(std::shared_ptr<PageBatch> batch, uint32_t first, uint32_t pages);
  Slice(const Slice& other) : Slice(other.batch_, other.first_, other.pages_) {}
  Slice(Slice&& other) noexcept = default;
  Slice& operator=(Slice other) noexcept;
  ~Slice();

  // Stands for pages whose content is not known. It is empty().
  static Slice Lost(uint64_t pages) { return {nullptr, 0, static_cast<uint32_t>(pages)}; }

  Slice Sub(uint64_t first, uint64_t pages) const;

  bool empty() const { return batch_ == nullptr; }
  PageBatch& batch() const { return *batch_; }
  uint32_t first() const { return first_; }
  uint32_t pages() const { return pages_; }

 private:
  std::shared_ptr<PageBatch> batch_;
  uint32_t first_ = 0;
  uint32_t pages_ = 0;
};

// What the batches of a job share. It outlives them.
struct BatchStorage {
  explicit BatchStorage(Fd swap_file) : swap(std::move(swap_file)) {}

  SwapFile swap;
  uint64_t batches_made = 0;
  Frames held;        // In RAM, by tier.
  Frames compressed;  // Blobs that are being written count too.
};

class PageBatch : public std::enable_shared_from_this<PageBatch>,
                  public boost::intrusive::set_base_hook<
                      boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  enum class Tier { kHeld, kCompressed, kWriting, kOnDisk };

  // Where a packed page lies in the blob.
  struct Extent {
    uint32_t offset = 0;
    uint32_t size = 0;  // 0 for a page of zeros, and a whole page for one that is not compressed.
  };

  // Use EvictedPageStore::Accept.
  PageBatch(BatchStorage& storage, PageBuffer pages, Instant last_access);
  ~PageBatch();
  PageBatch(const PageBatch&) = delete;
  PageBatch& operator=(const PageBatch&) = delete;

  // A page's swap copy is a page of another batch that is on disk and has the same content, so that
  // it need not be written again. This names a candidate, which must be confirmed before Pack.
  void SuggestSwapCopy(uint32_t page, const Slice& swap_copy);
  void ForgetSwapCopy(uint32_t page) { swap_copies_[page] = {}; }
  // Null if the page has none.
  const Slice* SwapCopyOf(uint32_t page) const;

  // Requires tier kHeld. Skips the pages that still have a swap copy, which the caller must have
  // confirmed. Returns how many pages the batch holds.
  Frames Pack();
  // Requires tier kCompressed. Returns the size of the blob.
  Frames StartWrite();
  void FinishWrite(bool succeeded);

  // Requires a tier other than kHeld. False if `packed` does not give back what was put in.
  bool Unpack(uint32_t page, std::span<const std::byte> packed, std::byte* out) const;
  bool HasChecksumOf(uint32_t page, const std::byte* content) const;

  uint64_t id() const { return id_; }
  Tier tier() const { return tier_; }
  uint32_t size() const { return pages_.size(); }
  bool wanted(uint32_t page) const { return pages_[page].claims > 0; }
  Extent extent(uint32_t page) const { return pages_[page].extent; }
  // The pages or the blob. Empty once on disk.
  const PageBuffer& memory() const { return memory_; }
  SwapFile::Slot slot() const { return *slot_; }
  // The frames that it takes in RAM.
  Frames resident() const { return resident_; }
  // Whether the blob is so much smaller than the pages that it is worth keeping in RAM.
  bool compressed_well() const { return compressed_well_; }

  // Its pages were last used no later than this.
  Instant last_access() const { return last_access_; }
  Instant packed_at;

 private:
  friend class Slice;

  struct Page {
    uint32_t claims = 0;
    uint32_t checksum = 0;
    Extent extent;
  };

  void Claim(uint32_t first, uint32_t count);
  void Unclaim(uint32_t first, uint32_t count);
  void Drop(uint32_t first, uint32_t count);
  void DiscardUnwantedBlocks();
  void Account(Tier tier, Frames resident);

  BatchStorage& storage_;
  const uint64_t id_;
  const Instant last_access_;
  Tier tier_ = Tier::kHeld;
  Frames resident_;
  PageBuffer memory_;
  std::optional<SwapFile::Slot> slot_;
  std::vector<Page> pages_;
  std::vector<Slice> swap_copies_;  // Empty, or one for each page.
  bool compressed_well_ = false;
  uint32_t wanted_pages_ = 0;
  uint32_t wanted_at_last_discard_ = 0;
};

}  // namespace truce
