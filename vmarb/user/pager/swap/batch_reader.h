// Reads pages from a batch in any tier, and checks them.

#pragma once

#include <array>

#include "vmarb/user/pager/swap/page_batch.h"

namespace truce {

class BatchReader {
 public:
  explicit BatchReader(const SwapFile& swap);

  // The pages of `slice`, valid until the next call. Null if one cannot be read back intact.
  // `more` is how many pages after the slice are likely to be asked for next.
  const std::byte* Read(const Slice& slice, uint32_t more);

  // Gives the buffers' frames back, for a job that has gone quiet.
  void Rest();

 private:
  // A part of one batch's blob, from disk.
  struct Window {
    PageBuffer memory;
    uint64_t batch = 0;
    uint32_t first_block = 0;
    uint32_t end_block = 0;
  };

  bool Unpack(const PageBatch& batch, uint32_t page, uint32_t more, std::byte* out);
  // The start of a page's extent. Reads the `more` following pages too, if it has to read.
  const std::byte* Fetch(const PageBatch& batch, uint32_t page, uint32_t more);

  const SwapFile& swap_;
  PageBuffer pages_;
  // Several windows, because a batch's unchanged pages are read from older batches. The most
  // recently used is first.
  std::array<Window, 3> windows_;
  bool used_ = false;
};

}  // namespace truce
