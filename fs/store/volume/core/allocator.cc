#include "fs/store/volume/core/allocator.h"

#include <algorithm>

namespace truce::volume {
namespace {

// Smaller gaps would scatter files, and stay holes.
constexpr int64_t kLeastGap = 16;
// No write waits for a sweep to look at more zones than this.
constexpr int kZonesPerRefill = 64;

void ForEachGap(int64_t number, const Zone& zone, absl::FunctionRef<void(Run)> visit) {
  for (int64_t first = 0; first < kBlocksPerZone;) {
    int64_t end = first;
    while (end < kBlocksPerZone && !zone[end]) ++end;
    if (end > first) visit({number * kBlocksPerZone + first, end - first});
    first = end + 1;
  }
}

}  // namespace

Result<Zone> ReadZone(Index& index, int64_t number) {
  const Result<std::string> record = index.Get(Key(Table::kZone, number));
  if (record.error().code() == ENOENT) return Zone();
  TRUCE_TRY(record.error());
  return DecodeZone(*record);
}

Errno Allocator::Start(Bytes stored) {
  const MutexLock lock(mutex_);
  TRUCE_TRY_ASSIGN(zones_, ZonesInUse());
  freed_ = zones_ * kBlocksPerZone - stored.count() / kBlockSize;
  return kOk;
}

Errno Allocator::PunchFreeBlocks() {
  const MutexLock lock(mutex_);
  data_.CutAt(zones_ * kBlocksPerZone);
  for (int64_t number = 0; number < zones_; ++number) {
    TRUCE_TRY_ASSIGN(const Zone zone, ReadZone(index_, number));
    ForEachGap(number, zone, [&](Run gap) { data_.Punch(gap); });
  }
  return kOk;
}

void Allocator::NoteFreed(int64_t blocks) {
  const MutexLock lock(mutex_);
  freed_ += blocks;
  if (!leased_.empty()) return;
  const Result<int64_t> in_use = ZonesInUse();
  if (!in_use.ok() || *in_use >= zones_) return;
  zones_ = *in_use;
  sweep_end_ = std::min(sweep_end_, zones_);
  free_.clear();
  data_.CutAt(zones_ * kBlocksPerZone);
}

void Allocator::Take(int64_t blocks, std::vector<Run>& runs) {
  const MutexLock lock(mutex_);
  while (blocks > 0) {
    if (free_.empty()) Refill();
    Run& gap = free_.front();
    const Run taken{gap.first, std::min(blocks, gap.count)};
    gap = {taken.end(), gap.count - taken.count};
    if (gap.count == 0) free_.pop_front();
    runs.push_back(taken);
    ++leased_[taken.first / kBlocksPerZone];
    blocks -= taken.count;
  }
}

void Allocator::Return(const std::vector<Run>& runs) {
  const MutexLock lock(mutex_);
  for (const Run& run : runs) {
    const int64_t zone = run.first / kBlocksPerZone;
    if (--leased_[zone] == 0) leased_.erase(zone);
  }
}

void Allocator::Refill() {
  if (sweep_ >= sweep_end_ && freed_ >= zones_ * kBlocksPerZone / 4) {
    sweep_ = freed_ = 0;
    sweep_end_ = zones_;
  }
  for (int looked = 0; looked < kZonesPerRefill && sweep_ < sweep_end_; ++looked) {
    const int64_t number = sweep_++;
    if (leased_.contains(number)) continue;  // Its bitmap lacks the leased blocks.
    const Result<Zone> zone = ReadZone(index_, number);
    if (!zone.ok()) continue;
    std::deque<Run> gaps;
    ForEachGap(number, *zone, [&](Run gap) {
      if (gap.count >= kLeastGap) gaps.push_back(gap);
    });
    free_ = std::move(gaps);
    if (!free_.empty()) return;
  }
  free_.push_back({zones_++ * kBlocksPerZone, kBlocksPerZone});
}

Result<int64_t> Allocator::ZonesInUse() {
  const Result<std::string> last = index_.KeyBefore(Key(Table::kZone), Key(Table::kZone, ~0ULL));
  if (last.error().code() == ENOENT) return 0;
  TRUCE_TRY(last.error());
  TRUCE_TRY_ASSIGN(const ParsedKey key, ParseKey(*last));
  return static_cast<int64_t>(key.id) + 1;
}

}  // namespace truce::volume
