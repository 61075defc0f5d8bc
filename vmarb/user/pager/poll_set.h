// The descriptors that the pager's loop waits for, each with what to do when it is readable.

#pragma once

#include <poll.h>

#include <functional>
#include <vector>

#include "base/clock.h"

namespace truce {

class PollSet {
 public:
  using Handler = std::function<void(Instant now)>;

  // A negative descriptor is never ready.
  void Add(int fd, Handler handler);
  // Some work waits for a thread of a program to run, which no descriptor reports.
  void RetrySoon() { must_retry_ = true; }

  // Waits until `deadline` at the latest, runs the handlers that are due in the order in which they
  // were added, and empties the set.
  void Wait(Instant deadline, const Clock& clock);

 private:
  std::vector<pollfd> watched_;
  std::vector<Handler> handlers_;
  bool must_retry_ = false;
  int retries_in_a_row_ = 0;
};

}  // namespace truce
