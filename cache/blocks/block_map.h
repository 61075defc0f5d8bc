// The cached blocks of one file.

#pragma once

#include <atomic>
#include <cstdint>
#include <map>
#include <utility>

#include "cache/blocks/block.h"
#include "cache/blocks/cache_lock.h"
#include "cache/kernel/kernel_cache.h"
#include "cache/kernel/refetch_log.h"

namespace truce {

class BlockMap {
  using Blocks = std::map<int64_t, Block>;

 public:
  // Some neighbouring blocks, for a range-based loop whose body may erase the current block.
  class Range {
   public:
    Range(Blocks::iterator first, Blocks::iterator end) : next_(first), end_(end) { ++*this; }

    Range begin() const { return *this; }
    std::nullptr_t end() const { return nullptr; }
    Block& operator*() const { return *current_; }
    void operator++() { current_ = next_ == end_ ? nullptr : &(next_++)->second; }
    bool operator==(std::nullptr_t) const { return current_ == nullptr; }

   private:
    Block* current_ = nullptr;
    Blocks::iterator next_;
    Blocks::iterator end_;
  };

  explicit BlockMap(FileIdentity file) : identity(std::move(file)) {}

  // Null if the block is not cached.
  Block* Find(int64_t index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) {
    const auto found = blocks_.find(index);
    return found == blocks_.end() ? nullptr : &found->second;
  }
  // The cached blocks that `range` touches.
  Range In(ByteRange range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) {
    if (range.empty()) return {blocks_.end(), blocks_.end()};
    return {blocks_.lower_bound(BlockAt(range.begin)), blocks_.upper_bound(BlockAt(range.end - 1))};
  }
  bool empty() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) { return blocks_.empty(); }

  // For Residency, which alone adds and erases blocks. Obtain also says whether the block is new.
  std::pair<Block&, bool> Obtain(int64_t index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) {
    const auto [place, added] = blocks_.try_emplace(index, *this, index);
    return {place->second, added};
  }
  void Erase(int64_t index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(cache_lock) { blocks_.erase(index); }

  const FileIdentity identity;
  // The sum of the blocks' footprints. It changes under the cache lock, and may be read without.
  std::atomic<Frames> resident;
  RefetchLog refetches ABSL_GUARDED_BY(cache_lock);

 private:
  Blocks blocks_ ABSL_GUARDED_BY(cache_lock);
};

}  // namespace truce
