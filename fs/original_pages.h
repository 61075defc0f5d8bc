// The pages of a file as the kernel got them, which show what a mapping has changed.
//
// The kernel writes a mapping's page back whole. If another process has written to the same page in
// the store, that would undo its write. Comparing the page with its original leaves only the bytes
// that the mapping has changed.

#pragma once

#include <absl/container/btree_map.h>
#include <sys/uio.h>

#include <array>
#include <atomic>
#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "base/mutex.h"
#include "cache/common/byte_range.h"

namespace truce {

// Thread-safe, with a leaf lock. It keeps nothing until Start.
class OriginalPages {
 public:
  // `total` is the size of all originals of one mount, which this keeps up to date.
  explicit OriginalPages(std::atomic<int64_t>& total) : total_(total) {}
  ~OriginalPages() { Stop(); }

  void Start() { active_ = true; }
  void Stop() ABSL_LOCKS_EXCLUDED(mutex_);
  bool active() const { return active_; }

  // The kernel's pages have changed, through a read, a write, or a truncation or the like.
  void NoteRead(int64_t offset, std::span<const iovec> data) ABSL_LOCKS_EXCLUDED(mutex_);
  void NoteWrite(int64_t offset, std::span<const iovec> data) ABSL_LOCKS_EXCLUDED(mutex_);
  void NoteZeroed(ByteRange range) ABSL_LOCKS_EXCLUDED(mutex_);

  // The parts of `data`, a mapping's write-back, that differ from the originals or have none.
  // `data` then becomes the original.
  std::vector<ByteRange> TakeChanges(int64_t offset, std::span<const iovec> data)
      ABSL_LOCKS_EXCLUDED(mutex_);

  // Call these before and after the kernel drops all pages of the file. The second frees the
  // originals of those pages, and keeps those of pages that were read again meanwhile.
  void BeginDrop() ABSL_LOCKS_EXCLUDED(mutex_);
  void EndDrop() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  struct Original {
    std::array<std::byte, kFrameSize> bytes{};
    bool being_dropped = false;
  };
  using Originals = absl::btree_map<int64_t, std::unique_ptr<Original>>;

  // Null if the page has none.
  Original* Find(int64_t page) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Gives the page an original of zeros.
  Original& Renew(int64_t page) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  std::atomic<int64_t>& total_;
  std::atomic<bool> active_ = false;
  Mutex mutex_;
  Originals originals_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
