// Linux's own paging, as a contender. Needs root.

#pragma once

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"
#include "daemon/cgroup.h"

namespace truce {

// A swap file in the scratch directory, and a memory cgroup below this process's own. Both go with
// the scratch directory.
class LinuxSwap {
 public:
  static absl::StatusOr<LinuxSwap> Create(const ScratchDir& scratch, Bytes swap_size);

  // Starts a child in the cgroup.
  SpawnOptions Inside() const;
  // Asks Linux to page out all that it can of the cgroup. One call may not be enough.
  void PageOut() const;
  // What the cgroup has in RAM, its swap cache included.
  Bytes Usage() const;

 private:
  explicit LinuxSwap(MemoryCgroup cgroup) : cgroup_(std::move(cgroup)) {}

  MemoryCgroup cgroup_;
};

}  // namespace truce
