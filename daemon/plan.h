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
#include "fs/store/open_store.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// Its paths are absolute and resolved.
struct MountPlan {
  // The store's name, for OpenStore and the mount table.
  std::string source() const;

  StoreLocation store;
  StoreOptions store_options;
  std::filesystem::path mountpoint;
  std::vector<std::string> flags;
};

struct DaemonPlan {
  BudgetSettings budget;
  std::filesystem::path swap_directory;
  std::optional<gid_t> group;
  std::optional<std::filesystem::path> log_file;
  std::vector<MountPlan> mounts;
};

absl::StatusOr<DaemonPlan> MakePlan(const DaemonConfig& config);

// Fails unless a directory is there, with nothing but a dead Truce mount on it.
absl::Status CheckMountpoint(const MountTable& table, const std::filesystem::path& mountpoint);

// Fails unless `directory`, a resolved path, lies on a disk and on no Truce mount.
absl::Status CheckSwapDirectory(const MountTable& table, const std::filesystem::path& directory);

}  // namespace truce
