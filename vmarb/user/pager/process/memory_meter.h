// How much anonymous memory a process has mapped, with pages that a fork shares counted once.

#pragma once

#include "base/clock.h"
#include "vmarb/user/pager/process/process_view.h"

namespace truce {

class MemoryMeter {
 public:
  MemoryMeter(const ProcessView& view, const Clock& clock) : view_(view), clock_(clock) {}

  // Reads the size of the process, which is cheap.
  void Sample();
  // A fork, or a relative's end, may have changed what it shares.
  void NoteSharingChanged() { sharing_changed_ = true; }
  // Measures how much memory the process shares, if that is due. This walks the page tables, so it
  // is done only for a process that may share pages, and is rate-limited by its cost.
  void MeasureSharing(Instant now);

  Frames mapped() const { return mapped_; }
  // Its own pages, and its part of those that it shares.
  Frames charged() const { return mapped_ - std::min(others_part_, mapped_); }
  bool shares_pages() const { return others_part_ > Frames(0); }
  // Returns and resets the count of pages gained, ignoring pages lost. Returns 0 until the count
  // reaches one run.
  Frames TakeGrowth();

 private:
  const ProcessView& view_;
  const Clock& clock_;
  Frames mapped_;
  Frames gained_;
  Frames others_part_;
  bool sharing_changed_ = false;
  Instant earliest_measurement_;
  Instant next_measurement_;
};

}  // namespace truce
