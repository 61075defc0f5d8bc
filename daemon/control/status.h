// The status that a daemon reports. The members are the fields of `truce status --json`, so none
// may go or change its name or meaning: see docs/monitoring.md.

#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "base/latency_histogram.h"
#include "base/status.h"
#include "base/units.h"
#include "daemon/control/client.h"

namespace truce {

struct FilePoolStatus {
  Bytes resident_bytes;
  Bytes dirty_bytes;
  int64_t hits = 0;
  int64_t misses = 0;
  int64_t asks = 0;
  int64_t granted = 0;
  std::optional<Duration> oldest_age_seconds;
  LatencyHistogram store_read_latency;
  LatencyHistogram store_write_latency;
};

struct VmPoolStatus {
  Bytes resident_bytes;
  Bytes compressed_bytes;
  Bytes swapped_bytes;
  int64_t page_ins = 0;
  int64_t page_outs = 0;
  int64_t swap_writes = 0;
  int64_t reference_faults = 0;
  int64_t asks = 0;
  int64_t granted = 0;
  std::optional<Duration> oldest_age_seconds;
  Duration oldest_penalty_seconds{};
  LatencyHistogram fault_latency;
  std::optional<std::string> swap_error;
  std::optional<std::string> lending_obstacle;
};

struct ProcessStatus {
  pid_t pid = 0;
  uid_t uid = 0;
  std::string command;
  Bytes resident_bytes;
  Bytes swapped_bytes;
  bool held_back = false;
  std::string backend = "user";
  std::optional<std::string> reason;
  Duration penalty_seconds{};
};

struct RuleStatus {
  std::string rule;
  std::string source;
  std::optional<uid_t> uid;
  Duration penalty_seconds{};
};

// Of the machine, or of the cgroup that leaves the least room.
struct MachineStatus {
  std::optional<std::string> cgroup;
  Bytes limit_bytes;
  Bytes programs_bytes;
  Bytes kernel_bytes;
  Bytes other_daemons_bytes;
  Bytes reserve_bytes;
};

struct MountStatus {
  std::string mountpoint;
  std::string store;
};

struct DaemonStatus {
  pid_t pid = 0;
  // Of the mount that was asked.
  std::string mountpoint;
  std::string store;
  bool open_to_others = false;
  std::vector<MountStatus> mounts;
  std::optional<gid_t> group;
  std::string swap_dir;
  std::optional<std::string> metrics_address;
  Bytes budget_bytes;
  bool automatic_budget = false;
  Duration penalty_seconds{};
  std::optional<Bytes> fixed_cache_bytes;
  Bytes free_bytes;
  Bytes overhead_bytes;
  MachineStatus machine;
  FilePoolStatus file;
  VmPoolStatus vm;
  std::vector<ProcessStatus> processes;
  std::vector<RuleStatus> rules;
};

std::string ToJson(const DaemonStatus& status);

absl::StatusOr<DaemonStatus> FetchStatus(const ControlClient& client);

}  // namespace truce
