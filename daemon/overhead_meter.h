#pragma once

#include <functional>
#include <thread>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/units.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// Charges the budget for the daemon's own memory: inode tables, the store's buffers, stacks and
// what the allocator holds on to. It asks the kernel, so nothing can be forgotten.
class OverheadMeter {
 public:
  // `already_charged` gives the part of this process's memory that a pool accounts for.
  OverheadMeter(FrameBroker& broker, std::function<Bytes()> already_charged);
  ~OverheadMeter();

 private:
  void Measure() const;
  void Loop();

  FrameBroker& broker_;
  const std::function<Bytes()> already_charged_;
  const Fd statm_;
  Mutex mutex_;
  CondVar stop_;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::jthread thread_;
};

}  // namespace truce
