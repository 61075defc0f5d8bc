#include "tools/cli/mount_helper.h"

#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <sys/mount.h>

#include <algorithm>
#include <array>

#include "base/unmount.h"
#include "daemon/control/client.h"
#include "daemon/in_place/covered_directory.h"
#include "daemon/settings.h"
#include "fs/store/open/open_store.h"
#include "tools/cli/command_line.h"
#include "tools/cli/control_commands.h"
#include "tools/cli/mount_command.h"

namespace truce {
namespace {

constexpr int kMountFailure = 32;  // mount(8)'s exit code for a failed mount.

// The options that a remount can change, with their mount(2) flags.
constexpr auto kRemountFlags =
    std::to_array<std::pair<std::string_view, unsigned long>>({{"ro", MS_RDONLY},
                                                               {"nosuid", MS_NOSUID},
                                                               {"nodev", MS_NODEV},
                                                               {"noexec", MS_NOEXEC},
                                                               {"noatime", MS_NOATIME},
                                                               {"sync", MS_SYNCHRONOUS}});

// Removes each NAME=VALUE from `options`, and gives the last value.
std::optional<std::string> TakeValue(std::vector<std::string>& options, const std::string& name) {
  std::optional<std::string> value;
  std::erase_if(options, [&](const std::string& option) {
    if (option.starts_with(name + "=")) value = option.substr(name.size() + 1);
    return option.starts_with(name + "=");
  });
  return value;
}

// mount(8) never passes "suid" and "dev" on, since they are its defaults; it passes only their
// opposites. So this puts those two before `options`, unless the store's own filesystem forbids
// them.
absl::StatusOr<std::vector<std::string>> WithPrivilegeFlags(
    const std::string& store, const std::vector<std::string>& options) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  std::vector<std::string> all =
      PrivilegeFlagsOf(table, table.Resolve(StoreLocation::Parse(store).path));
  all.insert(all.end(), options.begin(), options.end());
  return all;
}

// mount(8) passes all the options of the fstab line, so those that a remount cannot change are
// ignored rather than refused.
absl::Status Remount(const std::string& mountpoint, const std::vector<std::string>& options) {
  TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
  Settings given;
  given.AddOptions(absl::StrJoin(options, ","));
  Settings live;
  for (const std::string& key : given.Keys()) {
    if (FindKey(key)->scope == Scope::kLive) live.Set(key, *given.Get(key));
  }
  if (!live.Keys().empty()) TRUCE_RETURN_IF_ERROR(client.Set(live.Assignments()));

  const auto has = [&](std::string_view option) { return std::ranges::count(options, option) > 0; };
  unsigned long flags = MS_REMOUNT | (has("suid") ? 0 : MS_NOSUID) | (has("dev") ? 0 : MS_NODEV);
  for (const auto& [option, flag] : kRemountFlags) flags |= has(option) ? flag : 0;
  if (mount(nullptr, mountpoint.c_str(), nullptr, flags, nullptr) != 0) {
    return ErrnoError("cannot remount {}", mountpoint);
  }
  return client.Sync();
}

void DeclareCommonFlags(CommandLine& line) {
  line.FailWith(kMountFailure);
  line.Flag("-n", "Has no effect");
  line.Flag("-v", "Has no effect");
  line.Option("-t", "TYPE", "Has no effect");
}

void DeclareMountHelper(CommandLine& line) {
  DeclareCommonFlags(line);
  line.Example("mount -t fuse.truce -o memory=384M,allow_other /data /mnt/data");
  const auto& store = line.Required("STORE", "A directory, or rocksdb:PATH for a volume");
  const auto& mountpoint = line.Required("MOUNTPOINT", "Where its files appear");
  const auto& lists =
      line.RepeatedOption("-o", "OPTS", R"(Mount options, and flags of "truce mount")");
  const bool& fake = line.Flag("-f", "Check the settings, and mount nothing");
  line.Flag("-s", "Has no effect");
  line.Action([&]() -> absl::Status {
    TRUCE_ASSIGN_OR_RETURN(
        std::vector<std::string> options,
        WithPrivilegeFlags(store, absl::StrSplit(absl::StrJoin(lists, ","), ',')));
    if (std::erase(options, "remount") > 0) {
      return fake ? absl::OkStatus() : Remount(mountpoint, options);
    }
    MountRequest request = {
        .file = TakeValue(options, "config"), .join = TakeValue(options, "join"), .check = fake};
    request.flags.AddOptions(absl::StrJoin(options, ","));
    request.flags.Set("store", store);
    request.flags.Set("mountpoint", mountpoint);
    return StartMount(request);
  });
}

void DeclareUnmountHelper(CommandLine& line) {
  DeclareCommonFlags(line);
  line.Example("umount /mnt/data");
  const auto& mountpoint = line.Required("MOUNTPOINT", "The mount");
  const bool& force = line.Flag("-f", "Even if it is in use, or data cannot be written");
  const bool& lazily = line.Flag("-l", "Detach it now; the daemon ends when the last file closes");
  line.Flag("-r", "Has no effect");
  line.Action([&] {
    return lazily ? Unmount(mountpoint, Unmounting::kLazily) : UnmountAt(mountpoint, force);
  });
}

}  // namespace

std::optional<int> RunAsMountHelper(std::vector<std::string> argv) {
  if (argv.empty()) return std::nullopt;
  const std::string name = std::filesystem::path(argv.front()).filename();
  argv.erase(argv.begin());
  const bool unmounting = name.starts_with("umount.");
  const bool from_mount_fuse =
      argv.size() == 4 && argv[0].find('/') != std::string::npos && argv[2] == "-o";
  if (!unmounting && !name.starts_with("mount.") && !from_mount_fuse) return std::nullopt;
  CommandLine line(name, "Truce's helper for mount(8) and umount(8)", TRUCE_VERSION);
  unmounting ? DeclareUnmountHelper(line) : DeclareMountHelper(line);
  return line.Run(std::move(argv));
}

}  // namespace truce
