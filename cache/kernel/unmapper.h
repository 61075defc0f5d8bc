// Takes pages out of the kernel's cache. That can wait for one of the kernel's own requests, so it
// runs on separate threads, and neither a read nor pageout waits for it.

#pragma once

#include <future>
#include <list>
#include <memory>
#include <vector>

#include "cache/common/work_queue.h"
#include "cache/kernel/kernel_cache.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

struct Unmapping {
  FileIdentity file;
  ByteRange range;
  // These stay charged until the kernel has dropped them.
  Frames frames;
  // Whether this is an eviction, whose frames pageout counts as laundry.
  bool laundry = false;
  // For the file's RefetchLog.
  std::shared_ptr<void> token;
  // Set if somebody waits for the end.
  std::shared_ptr<std::promise<void>> done;
};

// Thread-safe. Its locks come just before the broker's.
class Unmapper {
 public:
  explicit Unmapper(FrameBroker& broker);

  void Post(std::vector<Unmapping> unmappings) ABSL_LOCKS_EXCLUDED(mutex_);
  // True if an unmapping may be waiting for a request that covers `range`.
  bool IsWorkingOn(const FileIdentity& file, ByteRange range) const ABSL_LOCKS_EXCLUDED(mutex_);
  // Stops counting unmappings as laundry once they are overdue, as behind a stalled store. Pageout
  // then evicts other blocks, rather than wait for these. Their frames stay charged.
  void WriteOffOverdueLaundry() ABSL_LOCKS_EXCLUDED(mutex_);
  void AwaitIdle() { queue_.AwaitIdle(); }

 private:
  // Unmappings of one mount, which one thread runs in order.
  struct Batch {
    std::vector<Unmapping> unmappings;
    Instant posted;
    Frames laundry;  // What the ledger still counts.
    const Unmapping* running = nullptr;
  };
  using Batches = std::list<Batch>;

  void Start(std::vector<Unmapping> unmappings) ABSL_LOCKS_EXCLUDED(mutex_);
  void Run(Batches::iterator batch) ABSL_LOCKS_EXCLUDED(mutex_);
  void FinishLaundry(Batch& batch, Frames frames) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  FrameBroker& broker_;
  mutable Mutex mutex_;
  Batches batches_ ABSL_GUARDED_BY(mutex_);  // The unfinished ones, oldest first.
  WorkQueue queue_;
};

}  // namespace truce
