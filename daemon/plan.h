// A configuration, checked against this machine before anything is changed.

#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "daemon/config.h"
#include "daemon/control/mount_table.h"
#include "daemon/logging.h"
#include "fs/store/open/open_store.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

inline constexpr const char* kDefaultSwapDirectory = "/var/tmp";

// Its paths are absolute and resolved.
struct MountPlan {
  // The store's name, for OpenStore and the mount table.
  std::string source() const;
  // Whether a directory is served at its own path.
  bool in_place() const { return mountpoint == store.path; }
  bool may_share_store() const { return store_options.shared || store_options.read_only; }
  // Whether it would be mounted in the same way.
  bool SameAs(const MountPlan& other) const;

  StoreLocation store;
  StoreOptions store_options;
  std::filesystem::path mountpoint;
  std::vector<std::string> flags;
  Settings settings;  // What it was made from, so that later errors can cite the source.
};

struct DaemonPlan {
  BudgetSettings budget;
  std::string file_policy;
  std::filesystem::path swap_directory;
  std::optional<gid_t> group;
  std::optional<std::string> metrics_address;
  LogPlan log;
  std::vector<MountPlan> mounts;
  std::vector<AdoptionRule> adoption_rules;
};

// It does not ask whether mountpoints and stores are free: see start_check.h. It touches no path on
// a Truce mount, so a running daemon may call it.
absl::StatusOr<DaemonPlan> MakePlan(const DaemonConfig& config);
// Reads the config, which must have a mount, and makes its plan.
absl::StatusOr<DaemonPlan> LoadPlan(const ConfigSource& source);

// `share` is the budget, divided by the number of mounts.
absl::StatusOr<MountPlan> PlanMount(const MountTable& table, const Settings& settings, Bytes share);

// Fails if `settings` includes a daemon-wide setting, which a joining mount cannot have.
absl::Status CheckMayJoin(const Settings& settings);

// Fails if one daemon cannot serve both: a request of one would have to wait for the other.
absl::Status CheckApart(const MountPlan& first, const MountPlan& second);

// Fails if the daemon's swap or log would lie on `mount`.
absl::Status CheckOwnFilesAreOff(const DaemonPlan& daemon, const MountPlan& mount);

}  // namespace truce
