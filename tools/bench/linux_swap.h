// Linux's own paging, as a contender. Needs root.

#pragma once

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"
#include "tools/bench/child_cgroup.h"

namespace truce {

// A swap file in the scratch directory, and a memory cgroup below this process's own. Both go with
// the scratch directory.
class LinuxSwap {
 public:
  static absl::StatusOr<LinuxSwap> Create(const ScratchDir& scratch, Bytes swap_size);

  const ChildCgroup& cgroup() const { return cgroup_; }
  SpawnOptions Inside() const { return cgroup_.Inside(); }
  void PageOut() const { cgroup_.PageOut(); }
  Bytes Usage() const { return cgroup_.Usage(); }

 private:
  explicit LinuxSwap(ChildCgroup cgroup) : cgroup_(std::move(cgroup)) {}

  ChildCgroup cgroup_;
};

}  // namespace truce
