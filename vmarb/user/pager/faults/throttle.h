// Slows down the faults of a job that is over its limit or over the budget, so that page-out can
// catch up.

#pragma once

#include <algorithm>
#include <cstdint>

#include "base/units.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

// How many pages a job's faults may still be given. Once it is used up, faults wait.
struct Allowance {
  static constexpr int64_t kUnlimited = int64_t{1} << 60;

  int64_t pages = 0;
  bool page_ins = true;
};

class Throttle {
 public:
  // A throttled job still gets this many pages in each period, so that occasional faults
  // never wait.
  static constexpr int64_t kPagesAPeriod = kRunPages;
  static constexpr Duration kPeriod = std::chrono::milliseconds(100);
  static constexpr int64_t kLargestDebt = 10 * kPagesAPeriod;

  Allowance& allowance() { return allowance_; }

  // Returns when to call it again at the latest.
  Instant Renew(bool restrained, bool held_back, Instant now) {
    allowance_.page_ins = !held_back;
    if (!restrained) {
      allowance_.pages = Allowance::kUnlimited;
      return kNever;
    }
    if (allowance_.pages > kPagesAPeriod) allowance_.pages = 0;
    if (now - renewed_at_ >= kPeriod) {
      allowance_.pages = std::min<int64_t>(allowance_.pages, 0) + kPagesAPeriod;
      renewed_at_ = now;
    }
    return renewed_at_ + kPeriod;
  }

  // Deducts pages that the job gained without a fault, as in a new mapping, from its allowance.
  void Charge(Frames frames) {
    allowance_.pages = std::max(allowance_.pages - frames.count(), -kLargestDebt);
  }

 private:
  Allowance allowance_;
  Instant renewed_at_;
};

}  // namespace truce
