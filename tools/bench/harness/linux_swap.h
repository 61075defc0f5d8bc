// Linux's own paging, as a contender. Needs root.

#pragma once

#include "base/scratch_dir.h"
#include "base/status.h"
#include "tools/bench/harness/child_cgroup.h"

namespace truce {

// Makes a swap file in the scratch directory, and returns a new memory cgroup below this process's
// own. Both are removed with the scratch directory.
absl::StatusOr<ChildCgroup> SetUpLinuxSwap(const ScratchDir& scratch, Bytes swap_size);

}  // namespace truce
