// The agent: one thread in each managed process, which does what its pager cannot do from outside.
//
// It has a descriptor table of its own, so the program can neither see nor close its descriptors.

#pragma once

#include <atomic>

#include "vmarb/user/agent/pager_link.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// A number that one thread sets and another waits for.
class Latch {
 public:
  void Set(int value);
  // Waits until it is not zero.
  int Await();
  void Reset() { value_ = 0; }

 private:
  std::atomic<int> value_ = 0;
};

// What the agent's thread shares with the program's. A forked child starts from a copy.
struct Shared {
  PagerAddress pager;
  AgentMemory memory;

  std::atomic<bool> attached = false;    // Mappings may be registered with a userfaultfd.
  std::atomic<bool> pages_away = false;  // The pager may hold the only copy of some page.

  // Memory objects are in use, so the thread never steps aside, and a missing page may hold
  // anything.
  std::atomic<bool> has_objects = false;

  Latch thread_id;  // From now on kCancelSignal asks the thread to bring all pages back and end.
  Latch secured;    // The thread holds the userfaultfd, or there is nothing to hold.
};

// The body of the thread. It returns when the process is no longer managed, with all its pages.
void Serve(Shared& shared);

}  // namespace truce::agent
