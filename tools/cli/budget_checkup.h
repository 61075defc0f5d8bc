// The findings of `truce doctor` about memory: swap, a running daemon's budget, and its programs.

#pragma once

#include <vector>

#include "daemon/control/status.h"
#include "tools/cli/checkup.h"

namespace truce {

// Whether adopted programs could lend their memory here.
Finding ExamineSystemSwap();

// `status` is from the mount that is being examined.
std::vector<Finding> ExamineBudget(const DaemonStatus& status);

}  // namespace truce
