// When a process last ran. One whose CPU time has not moved has touched nothing, which dates all of
// its pages at no cost to it.

#pragma once

#include <optional>

#include "vmarb/user/pager/process/process_view.h"

namespace truce {

// A process that has not run for this long is asleep.
inline constexpr Duration kAsleep = std::chrono::milliseconds(250);

class Activity {
 public:
  Activity(const ProcessView& view, Instant now) : view_(view), last_ran_(now) {}

  // From now on the agent's work does not count as the program's.
  void DiscountAgent(Instant now);
  // True if any thread, the agent too, has run since the last look.
  bool Look(Instant now);

  // No later than this, as of the last look.
  Instant last_ran() const { return last_ran_; }

 private:
  Duration AgentTime() const;

  const ProcessView& view_;
  std::optional<pid_t> agent_;
  Duration total_{};
  Duration program_{};
  Instant last_ran_;
};

}  // namespace truce
