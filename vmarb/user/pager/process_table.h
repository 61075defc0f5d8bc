// The processes of a job: admits them as they announce themselves, gives each its agent's
// connection, and drops them when they exit or call exec.

#pragma once

#include <list>
#include <map>

#include "vmarb/user/pager/agent_acceptor.h"
#include "vmarb/user/pager/faults/unclaimed_address_spaces.h"
#include "vmarb/user/pager/managed_process.h"
#include "vmarb/user/pager/poll_set.h"

namespace truce {

class ProcessTable {
 public:
  // The listening sockets for agents' threads and for announcements.
  struct Listeners {
    Fd agents;
    Fd announcements;
  };

  ProcessTable(JobResources& job, Listeners listeners, const std::array<char, kTokenLength>& token,
               pid_t first_process);

  // Serves faults and moves on whatever is under way. Returns when to call it again at the latest.
  Instant Advance(Allowance& allowance, Instant now);
  // Adds every descriptor that it waits for.
  void Watch(PollSet& set, Instant now);

  auto begin() { return processes_.begin(); }
  auto end() { return processes_.end(); }
  // No process lives, and no address space needs serving.
  bool empty() const {
    return living_.empty() && announced_.empty() && unclaimed_.entries().empty();
  }
  // Whether a process has come or gone since the last call.
  bool TakeChanged() { return std::exchange(changed_, false); }

 private:
  using Iterator = std::list<ManagedProcess>::iterator;

  void AdmitAnnounced(Instant now);
  void ReadAnnouncements();
  void AdmitAgents(Instant now);
  // Adds a process, replacing any entry for its pid from before an exec. Returns end() if it
  // is gone.
  Iterator Add(const Arrival& arrival, Instant now);
  void Remove(pid_t pid, Instant now);
  Iterator Find(pid_t pid) { return std::ranges::find(processes_, pid, &ManagedProcess::pid); }
  // False if it has exited.
  bool WatchForExit(pid_t pid);

  JobResources& job_;
  AgentAcceptor agents_;
  AgentAcceptor announcements_;
  Instant next_announcements_;
  std::map<pid_t, Arrival> announced_;  // Read, and not yet admitted.
  UnclaimedAddressSpaces unclaimed_;
  std::list<ManagedProcess> processes_;
  // A pidfd for each process that is in the job, or was before an exec.
  std::map<pid_t, Fd> living_;
  bool changed_ = false;
};

}  // namespace truce
