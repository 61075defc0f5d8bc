// Takes pages out of the kernel's cache, on threads of its own: that can wait for a request of the
// kernel's, so neither a read nor pageout may wait for it.

#pragma once

#include <future>
#include <memory>
#include <vector>

#include "cache/common/work_queue.h"
#include "cache/kernel/kernel_cache.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

struct Unmapping {
  FileIdentity file;
  ByteRange range;
  // Stay charged until the kernel has let go of them.
  Frames frames;
  // Pageout is waiting for the frames.
  bool laundry = false;
  // For the file's RefetchLog.
  std::shared_ptr<void> token;
  // Set for a request that waits.
  std::shared_ptr<std::promise<void>> done;
};

// Thread-safe. Its locks come just before the broker's.
class Unmapper {
 public:
  explicit Unmapper(FrameBroker& broker);

  void Post(std::vector<Unmapping> unmappings);
  // True if an unmapping may be waiting for a request that covers `range`.
  bool IsWorkingOn(const FileIdentity& file, ByteRange range) const ABSL_LOCKS_EXCLUDED(mutex_);
  void AwaitIdle() { queue_.AwaitIdle(); }

 private:
  void Run(Unmapping unmapping) ABSL_LOCKS_EXCLUDED(mutex_);

  FrameBroker& broker_;
  mutable Mutex mutex_;
  std::vector<const Unmapping*> running_ ABSL_GUARDED_BY(mutex_);
  WorkQueue queue_;
};

}  // namespace truce
