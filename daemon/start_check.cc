#include "daemon/start_check.h"

#include <unistd.h>

#include <algorithm>

#include "daemon/in_place/covered_directory.h"
#include "daemon/locked_store.h"
#include "daemon/metrics.h"
#include "daemon/preflight.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

const MountEntry* TruceMountAt(const MountTable& table, const fs::path& mountpoint) {
  const MountEntry* top = table.Holding(mountpoint);
  return top != nullptr && top->is_truce() && top->mountpoint == mountpoint ? top : nullptr;
}

bool HoldsFiles(const fs::path& directory) {
  std::error_code error;
  for (fs::directory_iterator next(directory, error), end; !error && next != end;
       next.increment(error)) {
    if (next->path().filename() != "lost+found") return true;
  }
  return false;
}

Warnings WarnOfHiddenFiles(const MountTable& table, const MountPlan& mount) {
  if (!HoldsFiles(mount.mountpoint)) return {};
  const bool looks_swapped = mount.store.kind == StoreLocation::Kind::kDirectory &&
                             !table.IsOnTruce(mount.store.path) && !HoldsFiles(mount.store.path);
  return {fmt::format("the files in {} are hidden until it is unmounted{}",
                      mount.mountpoint.string(),
                      looks_swapped ? "; the store is empty, so were the arguments swapped? "
                                      "The store comes first"
                                    : "")};
}

absl::StatusOr<Warnings> CheckCanCover(const MountTable& table, const fs::path& directory) {
  TRUCE_ASSIGN_OR_RETURN(const std::vector<FileInUse> files, FilesToKeepOutside(table, directory));
  Warnings warnings;
  if (const std::vector<MountEntry> below = table.VisibleBelow(directory);
      !below.empty() && geteuid() == 0) {
    warnings.push_back(fmt::format(
        "the mount {}{} stays visible, but outside Truce; run \"sync\" before you unplug its disk",
        below.front().mountpoint.string(),
        below.size() > 1 ? fmt::format(", like {} more,", below.size() - 1) : ""));
  }
  for (const FileInUse& file : files) {
    warnings.push_back(fmt::format("{} stays outside the mount while {}",
                                   file.path.parent_path().string(), file.Describe()));
  }
  return warnings;
}

absl::StatusOr<Warnings> CheckPlace(const MountTable& table, const MountPlan& mount) {
  TRUCE_RETURN_IF_ERROR(CheckMountpointIsFree(table, mount));
  // The directory beneath a dead mount cannot be examined until that mount is removed.
  if (TruceMountAt(table, mount.mountpoint) != nullptr) return Warnings();
  TRUCE_RETURN_IF_ERROR(CheckDirectory("mountpoint", mount.mountpoint));
  if (geteuid() != 0 && access(mount.mountpoint.c_str(), W_OK) != 0) {
    return Error("you have no write access to the mountpoint {}; mount as root, or elsewhere",
                 mount.mountpoint.string());
  }
  // Listing an autofs mountpoint would block until this very mount is made.
  const MountEntry* top = table.Holding(mount.mountpoint);
  if (top != nullptr && top->type == "autofs") return Warnings();
  if (mount.in_place()) return CheckCanCover(table, mount.mountpoint);
  return WarnOfHiddenFiles(table, mount);
}

}  // namespace

absl::Status CheckMountpointIsFree(const MountTable& table, const MountPlan& mount) {
  const MountEntry* top = table.Holding(mount.mountpoint);
  if (top == nullptr || top->mountpoint != mount.mountpoint) return absl::OkStatus();
  if (top->type == "autofs") {
    // An automounter's placeholder is there to be mounted on, but it hides the directory.
    if (!mount.in_place()) return absl::OkStatus();
    return Error("cannot serve {} in place: an automounter hides its files; mount it at boot",
                 mount.mountpoint.string());
  }
  if (top->is_truce() ? ProbeMount(*top) == MountHealth::kDead : mount.in_place()) {
    return absl::OkStatus();
  }
  return Error("the mountpoint {} is busy: {} ({}) is already mounted there",
               mount.mountpoint.string(), top->source, top->type);
}

absl::StatusOr<Warnings> CheckCanStart(const MountTable& table, const MountPlan& mount) {
  TRUCE_ASSIGN_OR_RETURN(Warnings warnings,
                         mount.settings.WithOrigin("mountpoint", CheckPlace(table, mount)));
  // MakePlan has not looked at a store on another Truce mount.
  if (table.IsOnTruce(mount.store.path) && TruceMountAt(table, mount.mountpoint) == nullptr) {
    TRUCE_RETURN_IF_ERROR(
        mount.settings.WithOrigin("store", CheckStore(mount.source(), mount.store_options)));
  }
  TRUCE_RETURN_IF_ERROR(mount.settings.WithOrigin("store", LockedStore::CheckNotInUse(mount)));
  return warnings;
}

absl::StatusOr<Warnings> CheckCanStart(const MountTable& table, const DaemonPlan& plan) {
  Warnings all;
  for (const MountPlan& mount : plan.mounts) {
    TRUCE_ASSIGN_OR_RETURN(const Warnings warnings, CheckCanStart(table, mount));
    all.insert(all.end(), warnings.begin(), warnings.end());
  }
  TRUCE_RETURN_IF_ERROR(CheckFuse());
  if (plan.metrics_address) {
    // Start a temporary server, only to test that the address can be bound.
    TRUCE_RETURN_IF_ERROR(
        MetricsServer::Start(*plan.metrics_address, [] { return DaemonStatus(); }).status());
  }
  return all;
}

bool IsRunning(const MountTable& table, const DaemonPlan& plan) {
  return std::ranges::any_of(table.TruceMounts(), [&](const MountEntry& running) {
    return std::ranges::count(plan.mounts, running.source, &MountPlan::source) > 0 &&
           ProbeMount(running) != MountHealth::kDead;
  });
}

absl::StatusOr<Warnings> CheckCanReload(const MountTable& table, const DaemonPlan& plan) {
  Warnings all;
  for (const MountPlan& mount : plan.mounts) {
    // The daemon must not touch its own mounts.
    if (table.IsOnTruce(mount.mountpoint)) continue;
    TRUCE_ASSIGN_OR_RETURN(const Warnings warnings,
                           mount.settings.WithOrigin("mountpoint", CheckPlace(table, mount)));
    all.insert(all.end(), warnings.begin(), warnings.end());
  }
  return all;
}

}  // namespace truce
