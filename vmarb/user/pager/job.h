// The pager of one `truce run`: a single loop that serves the faults of all its processes, keeps
// the daemon informed and carries out its orders.

#pragma once

#include "vmarb/user/pager/aging/reclaimer.h"
#include "vmarb/user/pager/daemon_link.h"
#include "vmarb/user/pager/process/wake_alarm.h"
#include "vmarb/user/pager/process_table.h"
#include "vmarb/user/protocol/pager_setup.h"

namespace truce {

class Job {
 public:
  Job(const Clock& clock, const PagerSetup& setup, Fd daemon, ProcessTable::Listeners listeners,
      Fd swap);

  // Returns a moment after the last of the job's processes has exited.
  void Run();

 private:
  // Each of these returns when it next has something to do.
  Instant Advance(Instant now);
  Instant ServeProcesses(Instant now);
  Instant Tick(Instant now);

  // Serves the process whose fault has waited longest. Otherwise the first process in the list
  // could use up each new allowance.
  void ServeLongestWaiter(Instant now);
  // True if there is nothing to do until a process runs, and the wake alarm is set to report that.
  bool Dormant();
  void Rouse(Instant now);

  void Await(Instant deadline);
  void HearDaemon();
  void Report(Instant now);
  bool Restrained() const;

  const Clock& clock_;
  const PagerSetup setup_;
  const ProcessView self_;
  DaemonLink daemon_;
  WakeAlarm alarm_;
  PollSet poll_set_;
  EvictedPageStore store_;
  JobResources resources_;
  ProcessTable processes_;
  Reclaimer reclaimer_;
  Throttle throttle_;

  // As of the last report.
  Frames resident_;
  bool can_give_ = false;
  Frames freed_at_report_;
  Frames supplied_since_report_;

  bool has_daemons_order_ = false;
  int64_t orders_done_ = 0;
  Frames given_;

  Frames supplied_since_tick_;
  Instant next_tick_;
  Instant last_activity_;
};

}  // namespace truce
