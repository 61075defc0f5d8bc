// The pageout daemon: frees frames from whichever pool the arbiter names, under Draves's flow
// control.

#pragma once

#include <optional>

#include "base/units.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pool.h"

namespace truce {

// How long pageout waits for the laundry. The pause adapts to the speed of the device: it grows
// when a pause was not enough, and shrinks after several that were.
class AdaptivePause {
 public:
  static constexpr Duration kShortest = std::chrono::milliseconds(1);
  static constexpr Duration kLongest = std::chrono::milliseconds(64);

  Duration length() const { return length_; }
  void Record(bool was_enough);

 private:
  Duration length_ = kShortest;
  int enough_in_a_row_ = 0;
};

class Pageout {
 public:
  enum class Outcome {
    kSatisfied,  // free_target is reached.
    kProgress,   // A pool gave way; step again.
    kPause,      // No progress is possible until laundry finishes or the pools change.
  };

  // All three outlive this object.
  Pageout(FrameBroker& broker, Pool& file, Pool& vm) : broker_(broker), pools_{&file, &vm} {}

  // The body of the pageout thread. Returns after FrameBroker::Shutdown.
  void Run();

  // One round of pageout: picks a pool and reclaims from it. Never sleeps, so a test or a simulator
  // can call it directly.
  Outcome Step();

 private:
  Outcome StepFixed(const Ledger& ledger);
  Outcome StepShared(const Ledger& ledger);
  Outcome Reclaim(const Ledger& ledger, const VictimChoice& choice, Frames wanted);

  FrameBroker& broker_;
  PerPool<Pool*> pools_;
  AdaptivePause pause_;
};

}  // namespace truce
