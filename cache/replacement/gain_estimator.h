// Estimates whether a larger cache would turn misses into hits. Programs lend their idle memory to
// files only while it would.

#pragma once

#include "base/units.h"

namespace truce {

// Keeps a score. A miss that a larger cache would have avoided raises it, and any other page that
// enters the cache lowers it, so it stays high while at least one miss in nine is avoidable. The
// score has a low ceiling, so that a scan after a reusing job soon brings it down. Has no lock.
class GainEstimator {
 public:
  void SetBudget(Frames budget);

  // Evicted pages were read again, and a larger cache of feasible size would still have held them.
  void NoteAvoidableMisses(Frames pages, Instant now);
  // Pages were read for the first time, or written.
  void NoteOtherMisses(Frames pages);

  bool WouldGain(Instant now) const;

 private:
  bool IsCurrent(Instant now) const;

  Frames score_;
  Frames highest_score_;
  Instant last_avoidable_miss_;
};

}  // namespace truce
