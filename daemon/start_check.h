// Whether a plan can start now: are its mountpoints, stores and port free? `truce mount` runs these
// checks with and without --check. MakePlan does the checks that do not depend on what is running.

#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "daemon/control/mount_table.h"
#include "daemon/plan.h"

namespace truce {

// Things that the user may not have intended, but that do not stop the mount.
using Warnings = std::vector<std::string>;

// Fails if something is mounted there that the mount must not cover. A dead Truce mount will be
// replaced, and a directory that is served in place may be a partition of its own.
absl::Status CheckMountpointIsFree(const MountTable& table, const MountPlan& mount);

absl::StatusOr<Warnings> CheckCanStart(const MountTable& table, const MountPlan& mount);
absl::StatusOr<Warnings> CheckCanStart(const MountTable& table, const DaemonPlan& plan);

// Whether one of the plan's stores is mounted already.
bool IsRunning(const MountTable& table, const DaemonPlan& plan);
// For a plan that a running daemon is about to load: what that daemon holds counts as free.
absl::StatusOr<Warnings> CheckCanReload(const MountTable& table, const DaemonPlan& plan);

}  // namespace truce
