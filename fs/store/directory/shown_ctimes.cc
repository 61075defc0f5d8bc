#include "fs/store/directory/shown_ctimes.h"

#include <bit>
#include <fstream>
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

void RemoveOldTables(const std::filesystem::path& directory) {
  constexpr auto kLongestKept = std::chrono::days(90);
  const auto oldest = std::filesystem::file_time_type::clock::now() - kLongestKept;
  std::error_code error;
  for (std::filesystem::directory_iterator table(directory, error), end; !error && table != end;
       table.increment(error)) {
    if (table->last_write_time(error) < oldest && !error) std::filesystem::remove(*table, error);
  }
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

void ShownCtimes::Load(const std::filesystem::path& file) {
  std::ifstream input(file, std::ios::binary);
  const MutexLock lock(mutex_);
  for (SavedTimes saved; input.read(reinterpret_cast<char*>(&saved), sizeof saved);) {
    Insert(saved.inode, saved.times);
  }
}

void ShownCtimes::Save(const std::filesystem::path& file) {
  const MutexLock lock(mutex_);
  if (older_.empty() && newer_.empty()) return;
  std::error_code error;
  const std::filesystem::path directory = file.parent_path();
  std::filesystem::create_directories(directory, error);
  std::filesystem::permissions(directory, std::filesystem::perms::owner_all, error);
  RemoveOldTables(directory);
  std::ofstream output(file, std::ios::binary);
  for (const Table* table : {&older_, &newer_}) {
    for (const auto& [inode, times] : *table) {
      const SavedTimes saved{inode, times};
      output.write(reinterpret_cast<const char*>(&saved), sizeof saved);
    }
  }
}

void ShownCtimes::Insert(ino_t inode, Times times) {
  if (newer_.size() >= table_limit_) older_ = std::exchange(newer_, {});
  newer_[inode] = times;
  memory_ = static_cast<int64_t>((newer_.capacity() + older_.capacity()) * kShownCtimeSlotSize);
}

}  // namespace truce
