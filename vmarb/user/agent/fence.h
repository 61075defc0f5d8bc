// Makes the threads of a process take turns at mremap and fork. Each waits for the pager to catch
// up before an mremap and after it, so the pager never has to guess in which order mappings moved.

#pragma once

#include <csignal>

#include "vmarb/user/agent/agent.h"

namespace truce::agent {

// Whoever holds one may make one call to mremap.
class Fence {
 public:
  explicit Fence(const Shared& shared);
  Fence(const Fence&) = delete;
  Fence& operator=(const Fence&) = delete;
  ~Fence();

  // The handlers by which a fork waits for whoever holds one, and the next waits for the fork.
  static void BeforeFork();
  static void AfterForkInParent();
  static void AfterForkInChild();

 private:
  const Shared& shared_;
  sigset_t signals_before_{};
};

}  // namespace truce::agent
