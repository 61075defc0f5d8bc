// How the program's threads start the agent's thread, talk to it, and make it leave. While there is
// no such thread, only StartAgent makes a system call.

#pragma once

#include "vmarb/user/agent/agent.h"

namespace truce::agent {

enum class StartResult { kStarted, kNotNow, kRefused };

// Starts the thread, unless it exists. It is safe to call between any two instructions of the
// program, wherever ptrace has stopped it.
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

// Gives exclusive use of the mailbox. Signals are blocked while it is held, because a handler might
// never return, or might wait for a thread that wants the lock.
class MailboxLock {
 public:
  MailboxLock();
  MailboxLock(const MailboxLock&) = delete;
  MailboxLock& operator=(const MailboxLock&) = delete;
  ~MailboxLock();

  // Sends `request` to the pager and waits. Returns PagerMessage::involves_evicted.
  bool Ask(ProgramRequest request) const;
  // Has the agent make the call. False if it fails there.
  bool Repeat(const CredentialCall& call) const;

 private:
  bool Post() const;

  const SignalSet signals_before_;
  // This thread already held the lock, as when another preloaded library allocates inside its own
  // mremap wrapper. A nested lock sends no requests.
  bool nested_ = false;
};

// PrepareFork and StopAgent require a Pause.

// Waits until a fork may be made. Returns whether the child will lack pages that are evicted.
bool PrepareFork(ProgramRequest::Kind kind);
// Stops the agent's thread. Returns when all pages are back and the kernel no longer counts the
// thread. Does nothing in a process that has memory objects.
void StopAgent();

}  // namespace truce::agent
