// Starts the agent's thread in a process that has none, unless that could harm the process.

#pragma once

#include <sys/types.h>

#include <array>
#include <future>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

// How to find a process's AgentControl, and to know that it is still there.
struct AgentAddress {
  pid_t pid = 0;
  uint64_t control = 0;
  std::array<char, kTokenLength> token{};
};

// What keeps the pager from starting the agent now, or kNone.
PagingObstacle FindObstacle(const AgentAddress& agent);

struct StartAttempt {
  // The start function has run. The agent will connect, unless the program was in a wrapped call
  // that forbids starting it.
  bool called = false;
  // A sleeping thread was woken for the call, so its CPU time says nothing about the program.
  bool woke_sleeper = false;
  PagingObstacle obstacle = PagingObstacle::kNone;
};

// Makes one attempt, on a thread of its own. The future may be dropped at any time.
std::future<StartAttempt> StartAgent(const AgentAddress& agent);

}  // namespace truce
