#include "tools/cli/mount_command.h"

#include "daemon/budget.h"
#include "daemon/control/client.h"
#include "daemon/launch.h"
#include "daemon/plan.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

// Declares an argument for each setting. Returns what reads them, once they are parsed.
std::function<Settings()> DeclareSettings(CommandLine& line) {
  std::vector<std::function<void(Settings&)>> readers;
  for (const SettingKey& key : SettingKeys()) {
    const std::string name(key.name);
    const std::string help(key.help);
    if (name == "options") {
      // First, so that a flag wins over the same key after -o.
      readers.insert(readers.begin(), [&lists = line.RepeatedOption("-o", "OPTS", help)](auto& to) {
        for (const std::string& list : lists) to.AddOptions(list);
      });
    } else if (key.value.empty()) {
      readers.emplace_back([name, &on = line.Flag("--" + name, help)](Settings& to) {
        if (on) to.Set(name, "true");
      });
    } else {
      const auto& value = name == "store" ? line.Optional("STORE", help)
                          : name == "mountpoint"
                              ? line.Optional("MOUNTPOINT", help)
                              : line.Option("--" + name, std::string(key.value), help);
      readers.emplace_back([name, &value](Settings& to) {
        if (value) to.Set(name, *value);
      });
    }
  }
  return [readers] {
    Settings settings;
    for (const auto& read : readers) read(settings);
    return settings;
  };
}

absl::StatusOr<ConfigSource> MakeSource(Settings flags, const std::optional<std::string>& file) {
  if (!flags.Get("store") && (!file || flags.Get("mountpoint"))) {
    return CommandLine::Misuse("STORE is required");
  }
  if (flags.Get("store") && !flags.Get("mountpoint")) {
    return CommandLine::Misuse("MOUNTPOINT is required");
  }
  std::error_code error;
  const std::filesystem::path here = std::filesystem::current_path(error);
  flags.Anchor(here);
  return ConfigSource{file ? std::optional(here / *file) : std::nullopt, std::move(flags)};
}

absl::Status PrintPlan(const ConfigSource& source) {
  TRUCE_ASSIGN_OR_RETURN(const DaemonPlan plan, LoadPlan(source));
  fmt::print("{}\n", Describe(plan.budget));
  for (const MountPlan& mount : plan.mounts) {
    fmt::print("{} on {}\n", Printable(mount.source()), Printable(mount.mountpoint.native()));
  }
  return absl::OkStatus();
}

absl::Status JoinDaemonOf(const std::string& running, const Settings& mount) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  const MountEntry* below = table.Holding(table.Resolve(mount.Get("mountpoint").value_or("")));
  // It would hold the daemon up until the mount is made.
  if (below != nullptr && below->type == "autofs") {
    return Error("a mount that joins cannot be automounted; mount it at boot");
  }
  TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(running));
  return client.Join(mount.Assignments());
}

}  // namespace

absl::Status StartMount(MountRequest request) {
  if (request.join && (request.file || request.foreground)) {
    return CommandLine::Misuse("--join starts no daemon, so it takes no --config or --foreground");
  }
  TRUCE_ASSIGN_OR_RETURN(const ConfigSource source,
                         MakeSource(std::move(request.flags), request.file));
  if (request.check) return PrintPlan(source);
  if (request.join) return JoinDaemonOf(*request.join, source.flags);
  return Launch(source, request.foreground ? LaunchMode::kForeground : LaunchMode::kDetached);
}

void AddMountCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("mount", "Mount a directory or a RocksDB volume");
  line.Example("truce mount /data /mnt/data --memory 384M --penalty 20m");
  const auto read_settings = DeclareSettings(line);
  const auto& file = line.Option("--config", "FILE", "Take settings and mounts from a TOML file");
  const auto& join = line.Option("--join", "MOUNTPOINT", "Share that mount's daemon and budget");
  const bool& check = line.Flag("--check", "Check the settings, and mount nothing");
  const bool& foreground = line.Flag("-f,--foreground", "Stay attached, and log to standard error");

  line.Action([&, read_settings] {
    return StartMount({read_settings(), file, join, check, foreground});
  });
}

}  // namespace truce
