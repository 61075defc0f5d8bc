#include "tools/cli/status_command.h"

#include <fmt/format.h>

#include "base/unit_text.h"
#include "daemon/control/status.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

std::string Describe(const MachineStatus& machine) {
  std::string text = fmt::format("{}: programs {}", FormatSize(machine.limit_bytes),
                                 FormatSize(machine.programs_bytes));
  for (const auto& [name, size] : {std::pair("kernel", machine.kernel_bytes),
                                   {"other daemons", machine.other_daemons_bytes},
                                   {"reserve", machine.reserve_bytes}}) {
    if (size > Bytes(0)) text += fmt::format(", {} {}", name, FormatSize(size));
  }
  return text;
}

std::string SettingsTable(const DaemonStatus& status) {
  Table table("ll");
  table.Add({"Mount", status.mountpoint});
  table.Add({"Store", status.store});
  for (const MountStatus& mount : status.mounts) {
    if (mount.mountpoint != status.mountpoint) table.Add({"Joined", mount.mountpoint});
  }
  table.Add({"Daemon", std::to_string(status.pid)});
  table.Add({status.machine.cgroup ? "Cgroup" : "Machine", Describe(status.machine)});
  table.Add(
      {"Budget", FormatSize(status.budget_bytes) + (status.automatic_budget ? " (auto)" : "")});
  if (status.fixed_cache_bytes) {
    table.Add({"Fixed cache", FormatSize(*status.fixed_cache_bytes)});
  } else {
    table.Add({"Penalty", FormatDuration(status.penalty_seconds)});
  }
  table.Add({"Swap", status.swap_dir});
  if (status.vm.swap_error) table.Add({"Swap error", *status.vm.swap_error});
  if (status.vm.lending_obstacle) table.Add({"Lending", "none, as " + *status.vm.lending_obstacle});
  if (status.metrics_address) table.Add({"Metrics", *status.metrics_address});
  return table.Render();
}

std::string PoolTable(const DaemonStatus& status) {
  const FilePoolStatus& file = status.file;
  const VmPoolStatus& vm = status.vm;
  Table table("lrrrl");
  table.Add({"POOL", "RESIDENT", "ASKS", "GRANTED"});
  table.Add({"files", FormatSize(file.resident_bytes), std::to_string(file.asks),
             std::to_string(file.granted),
             fmt::format("{} dirty, {} hits, {} misses", FormatSize(file.dirty_bytes), file.hits,
                         file.misses)});
  table.Add({"programs", FormatSize(vm.resident_bytes), std::to_string(vm.asks),
             std::to_string(vm.granted),
             fmt::format("{} swapped, {} page-ins, {} page-outs", FormatSize(vm.swapped_bytes),
                         vm.page_ins, vm.page_outs)});
  table.Add({"overhead", FormatSize(status.overhead_bytes)});
  table.Add({"free", FormatSize(status.free_bytes)});
  return table.Render();
}

std::string RuleTable(const std::vector<RuleStatus>& rules) {
  if (rules.empty()) return "";
  Table table("lll");
  table.Add({"RULE", "PENALTY", "FROM"});
  for (const RuleStatus& rule : rules) {
    const bool released = rule.source == "release";
    table.Add({rule.rule, released ? "-" : FormatDuration(rule.penalty_seconds),
               rule.source + (rule.uid ? fmt::format(" by user {}", *rule.uid) : "")});
  }
  return table.Render() + "\n";
}

std::string ProcessTable(const DaemonStatus& status) {
  if (status.processes.empty()) {
    return std::string(status.automatic_budget ? "Every program is protected. " : "") +
           "No program is running under \"truce run\", or is adopted.\n";
  }
  Table table("rrrlll");
  table.Add({"PID", "RESIDENT", "SWAPPED", "BACK END", "COMMAND"});
  for (const ProcessStatus& process : status.processes) {
    const std::optional<std::string> remark = process.held_back ? "held back" : process.reason;
    table.Add({std::to_string(process.pid), FormatSize(process.resident_bytes),
               FormatSize(process.swapped_bytes), process.backend, process.command,
               remark ? "(" + *remark + ")" : ""});
  }
  return table.Render();
}

absl::StatusOr<std::string> StatusTables(const ControlClient& client) {
  TRUCE_ASSIGN_OR_RETURN(const DaemonStatus status, FetchStatus(client));
  std::string text = SettingsTable(status) + "\n" + PoolTable(status) + "\n" +
                     RuleTable(status.rules) + ProcessTable(status);
  text.pop_back();
  return text;
}

}  // namespace

void AddStatusCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("status", "Show how the budget is being used");
  line.Example("truce status /mnt/data");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  const bool& json = line.Flag("--json", "Print JSON");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    TRUCE_ASSIGN_OR_RETURN(const std::string text,
                           json ? client.StatusJson() : StatusTables(client));
    std::puts(text.c_str());
    return absl::OkStatus();
  });
}

}  // namespace truce
