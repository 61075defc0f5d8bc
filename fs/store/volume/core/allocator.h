// Finds free blocks in the data file.
//
// A zone is a group of 1024 blocks, and the index has a bitmap of the taken blocks of each. Only
// one zone's free runs are held in memory. Free blocks are holes and cost no disk, so there is no
// hurry to fill them: the file grows until a quarter of it has come free, and then one sweep goes
// through it for gaps.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <deque>
#include <vector>

#include "base/mutex.h"
#include "fs/store/volume/disk/data_file.h"
#include "fs/store/volume/format/format.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

// An empty zone has no record.
Result<Zone> ReadZone(Index& index, int64_t number);

// Thread-safe.
class Allocator {
 public:
  // Reserves blocks for its holder until it is destroyed. By then a transaction should have marked
  // them as taken; if not, they are free again.
  class Lease {
   public:
    explicit Lease(Allocator& allocator) : allocator_(allocator) {}
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease() { allocator_.Return(runs_); }

    void Take(int64_t blocks) { allocator_.Take(blocks, runs_); }
    const std::vector<Run>& runs() const { return runs_; }

   private:
    Allocator& allocator_;
    std::vector<Run> runs_;
  };

  Allocator(Index& index, DataFile& data) : index_(index), data_(data) {}

  // Call it first. `stored` is the disk space that the data file has.
  Errno Start(Bytes stored);
  // Punches out all blocks that the index has as free, since a crash may have left data in them.
  // Call it before Take.
  Errno PunchFreeBlocks();
  // Records that this many blocks were marked free in their zones. Shortens the file if it can.
  void NoteFreed(int64_t blocks);

 private:
  void Take(int64_t blocks, std::vector<Run>& runs);
  void Return(const std::vector<Run>& runs);
  void Refill() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // One more than the number of the last zone that has a record.
  Result<int64_t> ZonesInUse();

  Index& index_;
  DataFile& data_;

  Mutex mutex_;
  std::deque<Run> free_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<int64_t, int> leased_ ABSL_GUARDED_BY(mutex_);  // Runs, by zone.
  int64_t zones_ ABSL_GUARDED_BY(mutex_) = 0;                         // All from here on are empty.
  int64_t sweep_ ABSL_GUARDED_BY(mutex_) = 0;
  int64_t sweep_end_ ABSL_GUARDED_BY(mutex_) = 0;
  int64_t freed_ ABSL_GUARDED_BY(mutex_) = 0;  // Blocks, since the last sweep began.
};

}  // namespace truce::volume
