// Divides a memory scope between programs, the kernel, a reserve and the daemons' caches.

#pragma once

#include <span>

#include "vmarb/core/ledger.h"
#include "vmarb/host/memory_scope.h"
#include "vmarb/host/peer_registry.h"

namespace truce {

struct HostShare {
  Frames limit;
  Frames programs;       // All programs' anonymous and shared memory, and their mapped files.
  Frames kernel;         // What the kernel cannot reclaim.
  Frames other_daemons;  // What other daemons with an automatic budget hold.
  Frames reserve;
  HostRoom room;  // What is left for this daemon.
};

HostShare DivideScope(Frames limit, const MemoryUse& use, const DaemonMemory& own,
                      std::span<const DaemonMemory> peers);

}  // namespace truce
