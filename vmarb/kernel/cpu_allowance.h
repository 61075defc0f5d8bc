#pragma once

#include <algorithm>
#include <ctime>

#include "base/units.h"

namespace truce {

// Holds one thread's optional work to a share of a core. It is a token bucket of CPU time.
class CpuAllowance {
 public:
  static constexpr Duration kCapacity = std::chrono::milliseconds(100);

  // The CPU time of the calling thread.
  static Duration ThreadTime() {
    timespec time = {};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
  }

  void Earn(Duration time) { left_ = std::min(left_ + time, kCapacity); }
  void Spend(Duration time) { left_ -= time; }
  void Refill() { left_ = kCapacity; }
  Duration left() const { return left_; }

 private:
  Duration left_ = kCapacity;
};

}  // namespace truce
