// Memory cgroups that a benchmark makes, below the one that it is in. Needs root.

#pragma once

#include <string>
#include <vector>

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"
#include "vmarb/host/cgroup.h"

namespace truce {

// Only a cgroup with no children may have processes, as version 2 demands.
class ChildCgroup {
 public:
  struct Contents {
    Bytes anonymous;
    Bytes files;
  };

  // The cgroup is removed with the scratch directory. So are its children, and their processes are
  // killed.
  static absl::StatusOr<ChildCgroup> Create(const ScratchDir& scratch);
  absl::StatusOr<ChildCgroup> AddChild(const std::string& name) const;

  int version() const { return cgroup_.version; }
  const std::filesystem::path& directory() const { return cgroup_.directory; }

  absl::Status SetLimit(Bytes limit) const;
  // In version 2 only.
  absl::Status SetHigh(Bytes limit) const;
  absl::Status SetLow(Bytes protection) const;
  // In version 1 only. Children that are added later inherit it.
  absl::Status SetSwappiness(int swappiness) const;
  // Starts a child process in it.
  SpawnOptions Inside() const;
  // Asks Linux to page out all that it can. One call may not be enough.
  void PageOut() const;

  std::vector<pid_t> Processes() const;
  // Kills its processes, and waits for them to end.
  absl::Status KillAll() const;

  // These include its children. Usage is all that is in RAM, the swap cache too.
  Bytes Usage() const;
  Contents Inspect() const;

 private:
  explicit ChildCgroup(MemoryCgroup cgroup) : cgroup_(std::move(cgroup)) {}

  // Makes a version 2 cgroup that systemd has delegated to us able to have children with limits.
  absl::Status PrepareDelegated() const;
  absl::Status Write(const char* file, const std::string& value) const;

  MemoryCgroup cgroup_;
};

}  // namespace truce
