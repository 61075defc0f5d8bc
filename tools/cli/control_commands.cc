#include "tools/cli/control_commands.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>

#include "base/unmount.h"
#include "daemon/control/client.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

// This very command would keep the mount busy if its working directory or its executable were
// there. In the second case it starts again, from a copy in memory.
void LetGoOf(const MountEntry& mount, bool force) {
  std::ignore = chdir("/");
  struct statx self = {};
  if (statx(AT_FDCWD, "/proc/self/exe", AT_STATX_DONT_SYNC, 0, &self) != 0 ||
      makedev(self.stx_dev_major, self.stx_dev_minor) != mount.device) {
    return;
  }
  const std::string program = ReadWholeFile("/proc/self/exe").value_or("");
  const Fd copy(memfd_create("truce", MFD_CLOEXEC));
  if (write(copy.get(), program.data(), program.size()) != std::ssize(program)) return;
  const std::array<const char*, 5> argv = {"truce", "unmount", mount.mountpoint.c_str(),
                                           force ? "--force" : nullptr, nullptr};
  fexecve(copy.get(), const_cast<char* const*>(argv.data()), environ);
}

}  // namespace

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
  LetGoOf(mount, force);
  const ControlClient client(mount);
  if (!table.HasOtherBindMounts(mount)) {
    const absl::Status outcome = client.Unmount(force);
    // The daemon unmounts only the path that it mounted on. If the mount was moved or bind-mounted
    // here, a dead mount remains, so remove it.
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
  line.Alias("umount");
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
      line.OneOrMore("SETTING", "memory=SIZE or auto, penalty=TIME, or fixed-cache=SIZE or off");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    return client.Set(assignments);
  });
}

}  // namespace truce
