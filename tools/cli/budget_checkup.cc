#include "tools/cli/budget_checkup.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/subprocess.h"
#include "base/unit_text.h"
#include "vmarb/kernel/swap_space.h"

namespace truce {
namespace {

// With less than this, file work is slow whatever the cache does.
constexpr Bytes kSmallestUsefulRoom = MiB(16);

Finding ExamineBudgetSize(const DaemonStatus& status) {
  const MachineStatus& machine = status.machine;
  const std::string whole = fmt::format("the {}'s {}", machine.cgroup ? "cgroup" : "machine",
                                        FormatSize(machine.limit_bytes));
  const Bytes left = machine.limit_bytes - machine.programs_bytes - machine.kernel_bytes;
  const std::string budget = FormatSize(status.budget_bytes);
  if (status.automatic_budget && left - machine.reserve_bytes < kSmallestUsefulRoom) {
    return {Finding::Grade::kWarning, "budget",
            fmt::format("programs hold {} of {}, which leaves the cache almost nothing",
                        FormatSize(machine.programs_bytes), whole),
            R"(close some programs, or let idle ones lend with "truce adopt --all")"};
  }
  if (status.automatic_budget) {
    return {Finding::Grade::kFine, "budget", fmt::format("auto, and now {} of {}", budget, whole)};
  }
  // The programs in the pool are inside the budget already.
  const Bytes available = std::max(left + status.vm.resident_bytes, Bytes(0));
  if (status.budget_bytes <= available) {
    return {Finding::Grade::kFine, "budget", fmt::format("{} fits in {}", budget, whole)};
  }
  return {
      Finding::Grade::kWarning, "budget",
      fmt::format("it is {}, but other programs leave only {} of {}, so files can push them out",
                  budget, FormatSize(available), whole),
      fmt::format(R"(run "truce set {} memory=auto{}")", ShellQuote(status.mountpoint),
                  status.fixed_cache_bytes ? " fixed-cache=off" : "")};
}

}  // namespace

Finding ExamineSystemSwap() {
  const absl::Status swap = CheckSwapHasRoom();
  if (swap.ok()) return {Finding::Grade::kFine, "lending", "the system has swap for idle programs"};
  Finding finding = FindingOf(Finding::Grade::kWarning, "lending", swap, "");
  finding.fact += ", so adopted programs are protected but lend nothing to files";
  return finding;
}

std::vector<Finding> ExamineBudget(const DaemonStatus& status) {
  std::vector<Finding> findings = {ExamineBudgetSize(status)};
  const auto held = std::ranges::find(status.processes, true, &ProcessStatus::held_back);
  if (held != status.processes.end()) {
    findings.push_back(
        {Finding::Grade::kWarning, "load",
         fmt::format("the job of process {} is held back, as jobs need more memory than they have",
                     held->pid),
         status.automatic_budget ? "run fewer jobs at a time"
                                 : "raise the budget, or run fewer jobs at a time"});
  }
  if (status.group && !status.open_to_others) {
    findings.push_back({Finding::Grade::kWarning, "group",
                        fmt::format("the members of group {} may run jobs, but cannot enter {}",
                                    *status.group, status.mountpoint),
                        "mount it again with -o allow_other"});
  }
  return findings;
}

}  // namespace truce
