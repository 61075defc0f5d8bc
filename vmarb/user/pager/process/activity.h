// When a process last ran. One whose CPU time has not moved has touched nothing, which dates all of
// its pages at no cost to it.

#pragma once

#include <optional>
#include <utility>

#include "vmarb/user/pager/process/process_view.h"

namespace truce {

// A process that has not run for this long is asleep.
inline constexpr Duration kAsleep = std::chrono::milliseconds(250);

class Activity {
 public:
  Activity(const ProcessView& view, Instant now) : view_(view), last_ran_(now) {}

  // True if any thread, the agent too, has run since the last look.
  bool Look(Instant now);
  // True if any Look has been true since the last call.
  bool TakeRan() { return std::exchange(ran_, false); }

  // The pager is about to wake a thread, to start the agent. Look sees nothing until EndWakeUp.
  void BeginWakeUp(Instant now);
  // If `excused`, a little CPU time since BeginWakeUp does not count as the program's.
  void EndWakeUp(bool excused);
  // From now on the work of this thread does not count as the program's.
  void SetAgentThread(std::optional<pid_t> thread);

  // The program last ran no later than this, as of the last Look.
  Instant last_ran() const { return last_ran_; }

 private:
  // The CPU time of all threads but the agent's.
  Duration MeasureProgram();

  const ProcessView& view_;
  std::optional<pid_t> agent_;
  bool waking_ = false;
  bool ran_ = false;
  Duration total_{};
  Duration program_{};
  Instant last_ran_;
};

}  // namespace truce
