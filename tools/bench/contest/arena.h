// An arena is the environment of one benchmark run, in which programs and a file job share memory:
// under Truce, or under Linux alone.

#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "tools/bench/contest/entrant.h"
#include "tools/bench/harness/child_cgroup.h"
#include "tools/bench/harness/ordinary_user.h"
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
  // All traffic of the machine's disks, for files and for swap.
  Bytes disk_read;
  Bytes disk_written;
};

class Arena {
 public:
  // `all` has the memory limit, and the others are its children.
  struct Cgroups {
    ChildCgroup all;
    ChildCgroup daemon;
    ChildCgroup programs;
    ChildCgroup job;
  };

  struct Setup {
    Entrant entrant;
    Bytes memory;  // The limit of `cgroups->all`.
    Bytes budget;  // Used only if the entrant has a fixed budget.
    std::optional<Cgroups> cgroups;
    std::optional<OrdinaryUser> user;  // Makes the mount and runs the job, in place of the caller.
  };

  // For one entrant of a contest. Call Mount before using its files.
  Arena(const Testbed& testbed, Setup setup);
  // In a directory of the user's. Programs run under `truce run` on `daemon`, if there is one.
  Arena(const Testbed& testbed, std::filesystem::path directory,
        std::optional<ControlClient> daemon);

  // Starts the entrant's daemon, if it has one.
  absl::Status Mount();
  // Ends that daemon. Afterwards, the files of a directory store are at testbed.native_path().
  absl::Status Unmount();

  // Applies the entrant's cgroup setting, if it has one, so that the job is left with `cap`.
  absl::Status CapJob(Bytes cap) const;
  // Has the daemon adopt these processes, if the entrant is one that adopts.
  absl::Status Adopt(const std::vector<pid_t>& processes) const;

  const Entrant& entrant() const { return setup_.entrant; }
  const std::filesystem::path& directory() const { return directory_; }
  // These require an arena that has cgroups, and a mount of its own, respectively.
  const Cgroups& cgroups() const { return setup_.cgroups.value(); }
  const ChildMount& mount() const { return own_mount_.value(); }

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

 private:
  absl::StatusOr<ChildMount> StartDaemon() const;

  const Testbed* testbed_;
  Setup setup_;
  std::filesystem::path directory_;
  std::optional<ControlClient> daemon_;
  std::optional<ChildMount> own_mount_;
  Paging linux_at_start_;
};

}  // namespace truce
