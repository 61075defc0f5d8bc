#include "tools/cli/mount_command.h"

#include <absl/strings/str_split.h>

#include "daemon/launch.h"

namespace truce {
namespace {

std::vector<std::string> SplitAtCommas(const std::vector<std::string>& lists) {
  std::vector<std::string> flags;
  for (const std::string& list : lists) {
    for (const auto flag : absl::StrSplit(list, ',', absl::SkipEmpty())) flags.emplace_back(flag);
  }
  return flags;
}

}  // namespace

void AddMountCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("mount", "Mount a directory or a RocksDB volume");
  line.Example("truce mount /data /mnt/data --memory 384M --penalty 20m");
  const auto& store = line.Required("STORE", "A directory, or rocksdb:PATH for a volume");
  const auto& mountpoint = line.Required("MOUNTPOINT", "Where its files appear");
  const auto& memory =
      line.Option("--memory", "SIZE", "The budget that files and programs share (default 50%)");
  const auto& penalty = line.Option(
      "--penalty", "TIME", "How long a program's page is safe from files; 0 to inf (default 20m)");
  const auto& fixed_cache =
      line.Option("--fixed-cache", "SIZE", "Give files this much and programs the rest, always");
  const auto& swap_directory =
      line.Option("--swap-dir", "DIR", "Where programs' pages go (default /var/tmp)");
  const auto& group = line.Option("--group", "NAME", "Let its members use \"truce run\"");
  const bool& shared = line.Flag("--shared", "Other mounts or machines change the directory too");
  const auto& compression =
      line.Option("--compression", "NAME", "For a volume's new data: none, lz4 or zstd");
  const auto& flags = line.RepeatedOption("-o", "OPTS", "Mount options, such as ro,allow_other");
  const bool& foreground = line.Flag("-f,--foreground", "Stay attached, and log to standard error");
  const auto& log_file = line.Option("--log-file", "FILE", "Log here, not to syslog");
  const auto& log_level =
      line.Option("--log-level", "LEVEL", "debug, info, warning, error or off", "info");

  line.Action([&] {
    DaemonConfig config = {.swap_directory = swap_directory,
                           .group = group,
                           .foreground = foreground,
                           .log_file = log_file,
                           .log_level = log_level};
    if (memory) config.budget.push_back("memory=" + *memory);
    if (penalty) config.budget.push_back("penalty=" + *penalty);
    if (fixed_cache) config.budget.push_back("fixed-cache=" + *fixed_cache);
    config.mounts.push_back({.store = store,
                             .mountpoint = mountpoint,
                             .flags = SplitAtCommas(flags),
                             .shared = shared,
                             .compression = compression});
    return Launch(config);
  });
}

}  // namespace truce
