// Decides, from a seed, which calls to storage fail and when the power goes.

#pragma once

#include <atomic>
#include <mutex>
#include <random>

#include "base/result.h"

namespace truce::test {

// Wrappers hold Lock() around each call, so that the power goes between calls and not within one.
class Fate {
 public:
  // The power lasts for `calls` at most. Half of all seeds also have a spell of errors.
  Fate(uint64_t seed, int64_t calls) : random_(seed), calls_left_(1 + Below(calls)) {
    if (Below(2) == 0) return;
    spell_start_ = Below(calls_left_);
    spell_end_ = spell_start_ - 1 - Below(Below(2) == 0 ? 3 : 40);
    spell_ = Errno(Below(2) == 0 ? EIO : ENOSPC);
  }

  std::unique_lock<std::mutex> Lock() { return std::unique_lock(mutex_); }

  // The outcome of one call that changes storage. With the power gone, it has no effect at all.
  Errno NextCall() {
    if (--calls_left_ <= 0) return Errno(EIO);
    return calls_left_ <= spell_start_ && calls_left_ > spell_end_ ? spell_ : kOk;
  }
  int64_t Below(int64_t limit) { return static_cast<int64_t>(random_() % limit); }

  // These need no lock.
  bool power_is_gone() const { return calls_left_ <= 0; }
  void CutPower() {
    const auto lock = Lock();
    calls_left_ = 0;
  }

 private:
  std::mutex mutex_;
  std::mt19937_64 random_;
  std::atomic<int64_t> calls_left_;
  int64_t spell_start_ = 0;  // In calls left.
  int64_t spell_end_ = 0;
  Errno spell_;
};

}  // namespace truce::test
