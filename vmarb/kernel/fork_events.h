// Receives an event for every fork on the machine, from the kernel's process connector. A look at
// /proc alone would miss the parentage of a child whose parent has already ended, as when a server
// detaches.

#pragma once

#include <sys/types.h>

#include <vector>

#include "base/fd.h"

namespace truce {

struct ForkEvent {
  pid_t parent = 0;
  pid_t child = 0;
};

// No events arrive in a container, nor before Linux 6.6 without CAP_NET_ADMIN.
class ForkEvents {
 public:
  ForkEvents();
  ~ForkEvents();
  ForkEvents(const ForkEvents&) = delete;
  ForkEvents& operator=(const ForkEvents&) = delete;

  // The forks since the last call, in order. Never waits. Events are lost if the socket's buffer
  // overflows.
  std::vector<ForkEvent> Take();

 private:
  Fd socket_;
};

}  // namespace truce
