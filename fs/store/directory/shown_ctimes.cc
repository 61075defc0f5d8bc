#include "fs/store/directory/shown_ctimes.h"

#include <bit>
#include <utility>

namespace truce {
namespace {

constexpr int64_t kNanosecondsPerSecond = 1'000'000'000;
constexpr size_t kShownCtimeSlotSize = 25;

// Wraps around for a time that is centuries away.
int64_t PackedTime(timespec time) {
  return static_cast<int64_t>(static_cast<uint64_t>(time.tv_sec) * kNanosecondsPerSecond +
                              time.tv_nsec);
}

}  // namespace

void ShownCtimes::SetLimit(Bytes memory) {
  const MutexLock lock(mutex_);
  // A table has a power of two of slots, and doubles when seven eighths are taken.
  table_limit_ = std::bit_floor(memory.count() / 2 / kShownCtimeSlotSize) / 4 * 3;
}

void ShownCtimes::Record(ino_t inode, timespec real, timespec shown) {
  const MutexLock lock(mutex_);
  Insert(inode, {PackedTime(real), PackedTime(shown)});
}

void ShownCtimes::Erase(ino_t inode) {
  if (memory_ == 0) return;
  const MutexLock lock(mutex_);
  newer_.erase(inode);
  older_.erase(inode);
}

void ShownCtimes::Apply(Attributes& attributes) {
  if (memory_ == 0) return;
  const MutexLock lock(mutex_);
  for (Table* table : {&newer_, &older_}) {
    const auto found = table->find(attributes.st_ino);
    if (found == table->end()) continue;
    const Times times = found->second;
    if (times.real != PackedTime(attributes.st_ctim)) return;
    attributes.st_ctim = {times.shown / kNanosecondsPerSecond, times.shown % kNanosecondsPerSecond};
    if (table == &older_) Insert(attributes.st_ino, times);
    return;
  }
}

void ShownCtimes::Insert(ino_t inode, Times times) {
  if (newer_.size() >= table_limit_) older_ = std::exchange(newer_, {});
  newer_[inode] = times;
  memory_ = static_cast<int64_t>((newer_.capacity() + older_.capacity()) * kShownCtimeSlotSize);
}

}  // namespace truce
