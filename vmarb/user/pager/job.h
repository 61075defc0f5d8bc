// The pager of one `truce run`: a single loop that serves the faults of all its processes, keeps
// the daemon informed and carries out its orders.

#pragma once

#include <poll.h>

#include <functional>
#include <list>
#include <map>
#include <optional>
#include <string>

#include "vmarb/user/pager/agent_acceptor.h"
#include "vmarb/user/pager/daemon_link.h"
#include "vmarb/user/pager/faults/unclaimed_address_spaces.h"
#include "vmarb/user/pager/process/wake_alarm.h"
#include "vmarb/user/pager/reclaimer.h"
#include "vmarb/user/protocol/pager_setup.h"

namespace truce {

class Job {
 public:
  Job(const PagerSetup& setup, Fd daemon, Fd listener, Fd swap);

  // Returns a moment after the last of the job's processes has exited.
  void Run();

 private:
  // Each of these returns when it next has something to do.
  Instant Advance(Instant now);
  Instant AdvanceProcesses(Instant now);
  Instant Tick(Instant now);
  Instant Throttle(Instant now);

  // Goes before the others, one of which could otherwise take each new allowance whole.
  void ServeLongestWaiter(Instant now);
  // Whether nothing needs looking after until a process runs, and the alarm is set for that.
  bool Dormant();
  void Rouse(Instant now);

  void Await(Instant deadline);
  void HearDaemon();
  void AdmitAgents(Instant now);
  void WatchForExit(pid_t pid);
  // Gives the reclaimer an order of the job's own, if it nears its limit. True if it did.
  bool KeepLimit(Instant now);
  void Report(Instant now);
  bool Restrained() const;

  const PagerSetup setup_;
  const ProcessView self_;
  DaemonLink daemon_;
  AgentAcceptor acceptor_;
  WakeAlarm alarm_;
  EvictedPageStore store_;
  JobResources home_;
  UnclaimedAddressSpaces unclaimed_;
  std::list<ManagedProcess> processes_;
  Reclaimer reclaimer_{store_, processes_};
  // Processes that are, or were before an exec, in the job. While one lives, so does the pager.
  std::map<pid_t, Fd> living_;

  Frames resident_;
  bool can_give_ = false;
  Allowance allowance_;
  Instant allowance_renewed_;
  int64_t pages_supplied_since_report_ = 0;
  Frames supplied_since_tick_;
  Frames freed_at_report_;
  bool has_daemons_order_ = false;
  int64_t orders_done_ = 0;
  Frames given_;

  Instant next_tick_;
  Instant last_activity_;
  Instant last_company_;
  int retries_ = 0;
};

}  // namespace truce
