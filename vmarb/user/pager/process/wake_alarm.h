// Tells when one of some sleeping processes runs again, so that nobody has to keep looking.
//
// It is a timer on each one's CPU clock. The kernel checks those at its own ticks, so a process
// that runs for only a millisecond or two may go unnoticed.

#pragma once

#include <sys/types.h>

#include <ctime>
#include <vector>

#include "base/fd.h"

namespace truce {

class WakeAlarm {
 public:
  // Every other thread of this process must have SIGVTALRM blocked.
  WakeAlarm();
  WakeAlarm(const WakeAlarm&) = delete;
  WakeAlarm& operator=(const WakeAlarm&) = delete;
  ~WakeAlarm() { Clear(); }

  // Readable once a process has run, until Clear.
  int fd() const { return signals_.get(); }

  // True if exactly these processes were already being watched. Otherwise it starts to watch them,
  // if it can, and the caller must check once more whether they ran before that.
  bool Watch(const std::vector<pid_t>& processes);
  // True if it was watching any.
  bool Clear();

 private:
  bool AddTimer(pid_t pid);

  Fd signals_;
  std::vector<pid_t> watched_;
  std::vector<timer_t> timers_;
};

}  // namespace truce
