// Linux keeps credentials for each thread, and libc changes them only in the threads that it
// knows. The agent's thread must not keep a right that the program has given up, so it repeats
// each change.

#pragma once

#include "vmarb/user/agent/agent_thread.h"

namespace truce::agent {

// Runs `change`. If it succeeds, the agent's thread makes the equivalent call `same`, and is
// stopped if that fails.
template <typename Change>
auto ChangeCredentials(const CredentialCall& same, Change change) {
  const Pause pause;
  const auto result = change();
  if (result == 0 && HasAgent() && !MailboxLock().Repeat(same)) StopAgent();
  return result;
}

}  // namespace truce::agent
