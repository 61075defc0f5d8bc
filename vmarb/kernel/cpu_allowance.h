#pragma once

#include <algorithm>

#include "base/units.h"

namespace truce {

// Holds one thread's optional work to a share of a core. It is a token bucket of CPU time.
class CpuAllowance {
 public:
  static constexpr Duration kCapacity = std::chrono::milliseconds(100);

  void Earn(Duration time) { left_ = std::min(left_ + time, kCapacity); }
  void Spend(Duration time) { left_ -= time; }
  void Refill() { left_ = kCapacity; }
  Duration left() const { return left_; }

 private:
  Duration left_ = kCapacity;
};

}  // namespace truce
