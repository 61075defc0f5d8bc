// Limits how many probes a running program gets at a time. Each probe that it touches costs it a
// fault, so it gets only a few while most of them are being touched.

#pragma once

#include <algorithm>
#include <cstdint>

#include "base/clock.h"

namespace truce {

class ProbePace {
 public:
  // How many more probes may be placed in this round. A round ends once the program is seen to run
  // `round` or more after the round began. `touched` is the total of probes touched so far.
  int64_t Quota(int64_t runs, int64_t touched, Duration round, Instant last_ran) {
    if (placed_ == 0) {
      round_start_ = last_ran;
      touched_at_start_ = touched;
    } else if (last_ran >= After(round_start_, round)) {
      found_idle_ = (touched - touched_at_start_) * 2 < placed_;
      round_start_ = last_ran;
      touched_at_start_ = touched;
      placed_ = 0;
    }
    return (found_idle_ ? runs : std::max(runs / kSampledShare, kSmallestSample)) - placed_;
  }

  void NotePlaced(int64_t probes) { placed_ += probes; }

 private:
  static constexpr int64_t kSampledShare = 8;
  static constexpr int64_t kSmallestSample = 16;

  Instant round_start_;
  int64_t touched_at_start_ = 0;
  int64_t placed_ = 0;
  bool found_idle_ = false;
};

}  // namespace truce
