#pragma once

#include "base/status.h"
#include "daemon/config.h"
#include "daemon/plan.h"

namespace truce {

enum class LaunchMode { kDetached, kForeground };

// Starts a daemon, and returns once its mounts are ready; in the foreground, once they are gone. If
// it cannot start, nothing is left behind. Call it before the process has a second thread. `plan`
// must have been loaded from `source`.
absl::Status Launch(const ConfigSource& source, const DaemonPlan& plan, LaunchMode mode);

}  // namespace truce
