#include "tools/cli/control_commands.h"

#include <algorithm>

#include "base/unmount.h"
#include "daemon/control/client.h"
#include "tools/text/terminal.h"

namespace truce {

absl::Status UnmountAt(const std::string& path, bool force) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_ASSIGN_OR_RETURN(const MountEntry mount, FindMount(path));
  const std::string name = mount.mountpoint;
  if (table.Resolve(path) != mount.mountpoint) {
    return Error("{} is not a mountpoint; it lies within {}", path, name);
  }
  if (ProbeMount(mount) == MountHealth::kDead) {
    TRUCE_RETURN_IF_ERROR(Unmount(mount.mountpoint, Unmounting::kLazily));
    Complain(fmt::format("removed the dead mount {}; what was not synced may be lost", name));
    return absl::OkStatus();
  }
  const ControlClient client(mount);
  if (std::ranges::count(table.TruceMounts(), mount.device, &MountEntry::device) == 1) {
    const absl::Status outcome = client.Unmount(force);
    // The daemon knows only the path that it mounted on, which may have been moved or bound here.
    const absl::StatusOr<MountEntry> left = FindMount(name);
    if (outcome.ok() && left.ok() && left->device == mount.device &&
        ProbeMount(*left) == MountHealth::kDead) {
      return Unmount(mount.mountpoint, Unmounting::kLazily);
    }
    return outcome;
  }
  // The daemon goes on serving the filesystem's other bind mounts.
  if (!force) TRUCE_RETURN_IF_ERROR(client.Sync());
  return Unmount(mount.mountpoint, force ? Unmounting::kLazily : Unmounting::kUnlessBusy);
}

void AddUnmountCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("unmount", "Write everything to the store, and unmount");
  line.Example("truce unmount /mnt/data");
  const auto& mountpoint = line.Required("MOUNTPOINT", "The mount");
  const bool& force = line.Flag("--force", "Even if it is in use, or data cannot be written");
  line.Action([&] { return UnmountAt(mountpoint, force); });
}

void AddSyncCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("sync", "Write everything to the store");
  line.Example("truce sync /mnt/data");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    if (mountpoint) return client.Sync();
    TRUCE_ASSIGN_OR_RETURN(const std::vector<MountEntry> mounts, UsableMounts());
    absl::Status outcome;
    for (const MountEntry& mount : mounts) outcome.Update(ControlClient(mount).Sync());
    return outcome;
  });
}

void AddSetCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("set", "Change the settings of a running mount");
  line.Example("truce set /mnt/data memory=1G penalty=5m");
  const auto& mountpoint = line.Required("MOUNTPOINT", "The mount");
  const auto& assignments =
      line.OneOrMore("SETTING", "memory=SIZE, penalty=TIME, or fixed-cache=SIZE or off");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    return client.Set(assignments);
  });
}

}  // namespace truce
