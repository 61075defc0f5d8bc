#pragma once

#include <functional>
#include <map>
#include <thread>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/units.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// Charges the budget for the daemon's own memory: inode tables, the store's buffers, stacks and
// what the allocator holds on to. It reads the process's resident size from the kernel, so no
// allocation is missed.
class OverheadMeter {
 public:
  // `already_charged` gives the part of this process's memory that a pool accounts for.
  OverheadMeter(FrameBroker& broker, std::function<Bytes()> already_charged);
  ~OverheadMeter();

  // Charges too for memory that lies outside this process, until Untrack with the same `key`.
  void Track(const void* key, std::function<Bytes()> estimate);
  void Untrack(const void* key);

 private:
  void Measure() ABSL_LOCKS_EXCLUDED(mutex_);
  void Loop();

  FrameBroker& broker_;
  const std::function<Bytes()> already_charged_;
  const Fd statm_;
  Mutex mutex_;
  CondVar stop_;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::map<const void*, std::function<Bytes()>> outside_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace truce
