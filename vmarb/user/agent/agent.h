// The agent's thread, which does inside a process what its pager cannot do from outside.
//
// It has a descriptor table of its own, so the program can neither see nor close its descriptors.
// It blocks all signals, and libc does not know of it unless the agent was loaded late.

#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "vmarb/user/agent/pager_link.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// A yes or no that one thread gives and others wait for.
class Answer {
 public:
  void Give(bool yes);
  bool Await();
  void Reset() { value_ = kNotYet; }

 private:
  enum : int { kNotYet, kNo, kYes };
  std::atomic<int> value_ = kNotYet;
};

// A system call that changes the credentials of the calling thread alone.
struct CredentialCall {
  long number = 0;
  std::array<long, 3> arguments{};
};

// Where a thread of the program leaves a task for the agent, before it sends kWakeSignal.
struct Mailbox {
  // A call for the agent to make. Without one, the agent passes `request` on to the pager.
  std::optional<CredentialCall> credential_call;
  ProgramRequest request;
  std::atomic<bool> full = false;
  // Whether the call succeeded, or for a request, PagerMessage::involves_evicted. False if the
  // agent has ended.
  Answer answer;
};

// What the agent's thread shares with the program's. A forked child starts from a copy.
struct AgentState {
  PagerAddress pager;
  AgentControl control;
  AgentMemory memory;
  // True if libtruce loaded the agent, rather than LD_PRELOAD. The program's calls then bypass the
  // agent's wrappers.
  bool loaded_late = false;

  std::atomic<bool> serving = false;        // The thread will answer the mailbox.
  std::atomic<bool> attached = false;       // Mappings may be registered with a userfaultfd.
  std::atomic<bool> ever_attached = false;  // Mappings were once registered, and may be split.
  std::atomic<bool> pages_evicted = false;  // The pager may hold the only copy of some page.
  // Memory objects are in use. The agent's thread then never exits, and a missing page may stand
  // for data other than zeros.
  std::atomic<bool> has_objects = false;
  // How many threads are in a call during which the agent may neither start nor evict a page.
  std::atomic<int> pauses = 0;

  Mailbox mailbox;
  // Answered with yes once the pager knows the agent's thread, and that thread holds the
  // userfaultfd if there is one.
  Answer connected;
};

extern AgentState state;

// Tells the pager not to start the agent in this process.
void SetObstacle(PagingObstacle obstacle);
PagingObstacle CurrentObstacle();

// The body of the thread. It returns when the process has all its pages and needs no agent.
int Serve(void* /*unused*/);

// Prints that the pager has died with some of this process's memory, and kills the process.
void EndForLackOfPager();

}  // namespace truce::agent
