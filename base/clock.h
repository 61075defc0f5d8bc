#pragma once

#include <atomic>

#include "base/units.h"

namespace truce {

// Where code that makes decisions gets the time, so that tests can supply it. Thread-safe.
class Clock {
 public:
  virtual ~Clock() = default;
  virtual Instant Now() const = 0;
};

// The machine's monotonic clock. Lives for ever.
const Clock& SystemClock();

// The processor time that the calling thread has used.
Duration CpuTimeOfThisThread();

// A clock that moves only when told to.
class FakeClock final : public Clock {
 public:
  Instant Now() const override { return now_; }
  void Advance(Duration step) { now_ = now_.load() + step; }

 private:
  std::atomic<Instant> now_{Instant(std::chrono::hours(24))};
};

}  // namespace truce
