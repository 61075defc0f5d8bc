// madvise reports a range before it empties it, and the thread can be preempted in between. A grace
// period waits until the range must have been emptied. It is over when each thread has been seen in
// an interruptible sleep, or has since run for far longer than the step takes.

#pragma once

#include <map>

#include "vmarb/user/pager/process/process_view.h"

namespace truce {

class GracePeriod {
 public:
  explicit GracePeriod(const ProcessView& view);

  // Takes another look at the threads.
  bool Over();

 private:
  const ProcessView& view_;
  std::map<pid_t, Duration> cpu_at_start_;  // Of the threads that it still waits for.
};

}  // namespace truce
