#include "tools/cli/mount_command.h"

#include "daemon/budget.h"
#include "daemon/control/client.h"
#include "daemon/launch.h"
#include "daemon/plan.h"
#include "daemon/start_check.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

// Declares an argument for each setting. Returns a function that collects their values, once they
// are parsed.
std::function<Settings()> DeclareSettings(CommandLine& line) {
  std::vector<std::function<void(Settings&)>> readers;
  for (const SettingKey& key : SettingKeys()) {
    const std::string name(key.name);
    const std::string help(key.help);
    if (name == "options") {
      // Read -o first, so that a flag wins over the same key after -o.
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
  std::error_code error;
  const std::filesystem::path here = std::filesystem::current_path(error);
  flags.MakePathsAbsolute(here);
  return ConfigSource{file ? std::optional(here / *file) : std::nullopt, std::move(flags)};
}

void Warn(const Warnings& warnings) {
  for (const std::string& warning : warnings) Complain("warning: " + warning);
}

void PrintMount(const MountPlan& mount) {
  fmt::print("{} on {}\n", Printable(mount.source()), Printable(mount.mountpoint.native()));
}

// A process that is in a directory stays beneath a mount that covers it, and so do its children.
Warnings WarnOfWorkingDirectory(const std::vector<MountPlan>& mounts) {
  std::error_code error;
  const std::filesystem::path here = std::filesystem::current_path(error);
  for (const MountPlan& mount : mounts) {
    if (mount.in_place() && IsWithin(here, mount.mountpoint)) {
      return {R"(this shell bypasses the mount until it enters its directory again: cd "$PWD")"};
    }
  }
  return {};
}

absl::Status JoinDaemon(const MountRequest& request, const MountTable& table,
                        const Settings& settings) {
  TRUCE_RETURN_IF_ERROR(CheckMayJoin(settings));
  TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(request.join));
  TRUCE_ASSIGN_OR_RETURN(const MountPlan mount, PlanMount(table, settings, Bytes(0)));
  // Until the mount is made, autofs blocks other processes that touch the mountpoint, and that
  // includes the running daemon.
  if (const MountEntry* below = table.Holding(mount.mountpoint);
      below != nullptr && below->type == "autofs") {
    return Error("a mount that joins cannot be automounted; mount it at boot");
  }
  TRUCE_ASSIGN_OR_RETURN(const Warnings warnings, CheckCanStart(table, mount));
  Warn(warnings);
  if (request.check) {
    PrintMount(mount);
    return absl::OkStatus();
  }
  Warn(WarnOfWorkingDirectory({mount}));
  return client.Join(settings.Assignments());
}

}  // namespace

absl::Status StartMount(const MountRequest& request) {
  if (request.join && (request.file || request.foreground)) {
    return CommandLine::Misuse("--join starts no daemon, so it takes no --config or --foreground");
  }
  TRUCE_ASSIGN_OR_RETURN(const ConfigSource source, MakeSource(request.flags, request.file));
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  if (request.join) return JoinDaemon(request, table, source.flags);

  TRUCE_ASSIGN_OR_RETURN(const DaemonPlan plan, LoadPlan(source));
  const bool before_reload = request.check && source.file && IsRunning(table, plan);
  TRUCE_ASSIGN_OR_RETURN(const Warnings warnings,
                         before_reload ? CheckCanReload(table, plan) : CheckCanStart(table, plan));
  Warn(warnings);
  if (request.check) {
    fmt::print("{}\n", Describe(plan.budget));
    for (const MountPlan& mount : plan.mounts) PrintMount(mount);
    return absl::OkStatus();
  }
  Warn(WarnOfWorkingDirectory(plan.mounts));
  return Launch(source, plan, request.foreground ? LaunchMode::kForeground : LaunchMode::kDetached);
}

void AddMountCommand(CommandLine& truce) {
  CommandLine& line =
      truce.Subcommand("mount", "Serve a directory, in place or elsewhere, or a RocksDB volume");
  line.Example("sudo truce mount /home");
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
