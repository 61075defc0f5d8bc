#include "daemon/plan.h"

#include <absl/strings/numbers.h>
#include <grp.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>

#include "base/fd.h"
#include "daemon/budget.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr const char* kDefaultSwapDirectory = "/var/tmp";

absl::Status CheckDirectory(std::string_view role, const fs::path& path) {
  struct stat info = {};
  if (stat(path.c_str(), &info) != 0)
    return ErrnoError("cannot use the {} {}", role, path.string());
  if (!S_ISDIR(info.st_mode)) return Error("the {} {} is not a directory", role, path.string());
  return absl::OkStatus();
}

absl::Status CheckFuse() {
  if (Fd(open("/dev/fuse", O_RDWR | O_CLOEXEC)).valid()) return absl::OkStatus();
  if (errno == ENOENT || errno == ENODEV || errno == ENXIO) {
    return Error(
        R"(FUSE is not available: /dev/fuse: {}; run "modprobe fuse", or give the container that )"
        "device",
        ErrnoText(errno));
  }
  return Error("cannot open /dev/fuse: {}; mount as root, or get access to that device",
               ErrnoText(errno));
}

// A page fault, or a line of log, that waits for the mount could be what the mount is waiting for.
absl::Status CheckOffMounts(std::string_view role, const fs::path& path,
                            const std::vector<MountPlan>& mounts) {
  for (const MountPlan& mount : mounts) {
    if (!IsWithin(path, mount.mountpoint)) continue;
    return Error("the {} {} would lie on the mount itself; choose a place outside {}", role,
                 path.string(), mount.mountpoint.string());
  }
  return absl::OkStatus();
}

absl::StatusOr<gid_t> FindGroup(const std::string& name) {
  if (const group* entry = getgrnam(name.c_str())) return entry->gr_gid;
  if (gid_t number = 0; absl::SimpleAtoi(name, &number)) return number;
  return Error("there is no group {:?}", name);
}

bool IsReadOnly(const std::vector<std::string>& flags) {
  bool read_only = false;
  for (const std::string& flag : flags) {
    if (flag == "ro" || flag == "rw") read_only = flag == "ro";
  }
  return read_only;
}

absl::StatusOr<MountPlan> PlanMount(const MountTable& table, const MountConfig& config,
                                    Bytes budget) {
  MountPlan plan = {.store = StoreLocation::Parse(config.store),
                    .store_options = {.read_only = IsReadOnly(config.flags),
                                      .shared = config.shared,
                                      .memory = StoreMemoryFor(budget)},
                    .mountpoint = table.Resolve(config.mountpoint),
                    .flags = config.flags};
  if (plan.store.path.empty()) return Error("the store's path is empty");
  if (config.mountpoint.empty()) return Error("the mountpoint's path is empty");
  if (config.compression) {
    TRUCE_ASSIGN_OR_RETURN(plan.store_options.compression, ParseCompression(*config.compression));
  }
  plan.store.path = table.Resolve(plan.store.path);
  if (IsWithin(plan.mountpoint, plan.store.path) || IsWithin(plan.store.path, plan.mountpoint)) {
    return Error("the store {} and the mountpoint {} overlap; neither may lie within the other",
                 plan.store.path, plan.mountpoint.string());
  }
  if (plan.store.kind == StoreLocation::Kind::kDirectory) {
    TRUCE_RETURN_IF_ERROR(CheckDirectory("store", plan.store.path));
  }
  TRUCE_RETURN_IF_ERROR(CheckMountpoint(table, plan.mountpoint));
  return plan;
}

absl::StatusOr<fs::path> PlanSwap(const MountTable& table, const std::optional<std::string>& chosen,
                                  const std::vector<MountPlan>& mounts) {
  const fs::path directory = table.Resolve(chosen.value_or(kDefaultSwapDirectory));
  // An unfit default is reported by `truce run`. Files do not need it.
  if (!chosen) return directory;
  TRUCE_RETURN_IF_ERROR(CheckOffMounts("swap directory", directory, mounts));
  TRUCE_RETURN_IF_ERROR(CheckSwapDirectory(table, directory));
  if (!Fd(open(directory.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600)).valid()) {
    return ErrnoError("cannot make a swap file in {}", directory.string());
  }
  return directory;
}

}  // namespace

std::string MountPlan::source() const {
  return (store.kind == StoreLocation::Kind::kVolume ? "rocksdb:" : "") + store.path;
}

absl::Status CheckMountpoint(const MountTable& table, const fs::path& mountpoint) {
  const MountEntry* mount = table.Holding(mountpoint);
  // An automounter's placeholder is there to be mounted on.
  if (mount == nullptr || mount->mountpoint != mountpoint || mount->type == "autofs") {
    return CheckDirectory("mountpoint", mountpoint);
  }
  if (mount->is_truce() && ProbeMount(*mount) == MountHealth::kDead) return absl::OkStatus();
  return Error("the mountpoint {} is busy: {} ({}) is already mounted there", mountpoint.string(),
               mount->source, mount->type);
}

absl::Status CheckSwapDirectory(const MountTable& table, const fs::path& directory) {
  constexpr std::string_view kWayOut = "mount with a --swap-dir on a disk";
  if (const MountEntry* mount = table.Holding(directory); mount != nullptr && mount->is_truce()) {
    return Error("the swap directory {} lies on the Truce mount {}; {}", directory.string(),
                 mount->mountpoint.string(), kWayOut);
  }
  TRUCE_RETURN_IF_ERROR(CheckDirectory("swap directory", directory));
  struct statfs info = {};
  if (statfs(directory.c_str(), &info) == 0 &&
      (info.f_type == TMPFS_MAGIC || info.f_type == RAMFS_MAGIC)) {
    return Error("the swap directory {} is held in RAM; {}", directory.string(), kWayOut);
  }
  return absl::OkStatus();
}

absl::StatusOr<DaemonPlan> MakePlan(const DaemonConfig& config) {
  DaemonPlan plan;
  const Bytes usable = UsableMemory();
  TRUCE_ASSIGN_OR_RETURN(plan.budget, Amend(DefaultBudget(usable), config.budget, usable));
  if (config.group) {
    TRUCE_ASSIGN_OR_RETURN(plan.group, FindGroup(*config.group));
  }
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  for (const MountConfig& mount : config.mounts) {
    TRUCE_ASSIGN_OR_RETURN(plan.mounts.emplace_back(),
                           PlanMount(table, mount, ToBytes(plan.budget.budget)));
  }
  TRUCE_ASSIGN_OR_RETURN(plan.swap_directory, PlanSwap(table, config.swap_directory, plan.mounts));
  if (config.log_file) {
    plan.log_file = table.Resolve(*config.log_file);
    TRUCE_RETURN_IF_ERROR(CheckOffMounts("log file", *plan.log_file, plan.mounts));
  }
  TRUCE_RETURN_IF_ERROR(CheckFuse());
  return plan;
}

}  // namespace truce
