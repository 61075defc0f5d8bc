#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

#include "daemon/plan.h"
#include "daemon/pools.h"

namespace truce {

// What `truce status --json` prints. With `only_user`, the processes are that user's alone.
// Fields may be added, but none may go or change its meaning: see docs/commands.md.
std::string StatusReport(Pools& pools, const DaemonPlan& daemon, const MountPlan& mount,
                         std::optional<uid_t> only_user);

}  // namespace truce
