// Where programs and a file job share memory for one run: under Truce, or under Linux alone.

#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "tools/bench/harness/child_cgroup.h"
#include "tools/bench/harness/testbed.h"
#include "tools/bench/interactive.h"

namespace truce {

struct MemorySplit {
  Bytes programs;
  Bytes files;
  Bytes other;
};

struct Paging {
  int64_t ins = 0;
  int64_t outs = 0;
};

class Arena {
 public:
  // One limit holds all. The daemon, if there is one, is with the programs.
  struct Cgroups {
    ChildCgroup all;
    ChildCgroup programs;
    ChildCgroup job;
  };

  // Programs run under `truce run` on `budget`, if there is one.
  Arena(const Testbed& testbed, std::filesystem::path directory,
        std::optional<ControlClient> budget, std::optional<Cgroups> cgroups = {});
  // On a mount of its own.
  Arena(const Testbed& testbed, ChildMount mount, bool managed, std::optional<Cgroups> cgroups);

  // Where the files are.
  const std::filesystem::path& directory() const { return directory_; }

  // How to start a program, and how to start a job.
  Argv AsProgram(const Argv& command) const;
  SpawnOptions ForProgram() const;
  SpawnOptions ForJob() const;
  absl::StatusOr<InteractiveProgram> StartInteractive(Bytes heap) const;

  // With neither a mount nor cgroups, these are the whole machine's.
  absl::StatusOr<MemorySplit> Split() const;
  absl::StatusOr<Paging> PagingSoFar() const;
  // Empty without a mount.
  absl::StatusOr<std::optional<PoolCounters>> Counters() const;

  // Ends its own mount. Afterwards only destroy it.
  absl::Status Leave();

 private:
  const Testbed* testbed_;
  std::filesystem::path directory_;
  std::optional<ControlClient> budget_;
  std::optional<Cgroups> cgroups_;
  Paging linux_at_start_;
  bool managed_;
  std::optional<ChildMount> own_mount_;
};

}  // namespace truce
