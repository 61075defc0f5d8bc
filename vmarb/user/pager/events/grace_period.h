// The kernel says when a change to the address space begins, or that one has happened, but a thread
// can be preempted between the change and the news. A grace period outwaits that: it is over when
// each thread has been seen asleep, or has since run for far longer than such a step takes.

#pragma once

#include <map>
#include <string_view>

#include "vmarb/user/pager/events/event_log.h"
#include "vmarb/user/pager/process/process_view.h"

namespace truce {

class GracePeriod {
 public:
  // `unsettled` lists the states, as ps shows them, that a thread can have within the step.
  GracePeriod(const ProcessView& view, std::string_view unsettled);

  // Takes another look.
  bool Over();

 private:
  const ProcessView& view_;
  std::string_view unsettled_;
  std::map<pid_t, Duration> cpu_at_start_;  // Of the threads that it still waits for.
};

// Waits until every event that the process owes is in the queue, and returns how many there are.
QueueLength CountQueuedEvents(const ProcessView& view);

}  // namespace truce
