// How the program's threads start the agent's thread, talk to it, and make it leave. While there is
// no such thread, only StartAgent makes a system call.

#pragma once

#include "vmarb/user/agent/agent.h"

namespace truce::agent {

enum class StartResult { kStarted, kNotNow, kRefused };

// Starts the thread, unless it exists. Safe between any two instructions of the program.
StartResult StartAgent();
// Whether the thread exists in this process. False in a child of vfork or of a bare clone.
bool HasAgent();
// For a forked child, which has none of its parent's threads.
void ForgetParentsThreads();

// From Begin to End the agent's thread does not start, and evicts no page.
class Pause {
 public:
  Pause() { Begin(); }
  Pause(const Pause&) = delete;
  Pause& operator=(const Pause&) = delete;
  ~Pause() { End(); }

  static void Begin();
  static void End() { --state.pauses; }
};

// The sole right to use the mailbox. Signals are blocked meanwhile, because a
// handler may never return, or may wait for a thread that wants the lock.
class MailboxLock {
 public:
  MailboxLock();
  MailboxLock(const MailboxLock&) = delete;
  MailboxLock& operator=(const MailboxLock&) = delete;
  ~MailboxLock();

  // Waits for the pager, and returns PagerMessage::involves_evicted.
  bool Ask(ProgramRequest request) const;
  // Has the agent make the call. False if it fails there.
  bool Repeat(const CredentialCall& call) const;

 private:
  bool Post() const;

  const SignalSet signals_before_;
  // Another preloaded library may allocate within its own mremap. Such an inner lock asks nothing.
  bool nested_ = false;
};

// These require a Pause.

// Waits until a fork may be made. Returns whether the child will lack pages that are evicted.
bool PrepareFork(ProgramRequest::Kind kind);
// Returns when all pages are back and the kernel no longer counts the thread. It does nothing in a
// process that has memory objects.
void StopAgent();

}  // namespace truce::agent
