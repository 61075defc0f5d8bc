#include "tools/cli/doctor_command.h"

#include <algorithm>
#include <array>

#include "tools/cli/checkup.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

int Diagnose(const CheckupScope& scope) {
  constexpr std::array kGradeNames = {"ok", "warning", "FAILED"};
  const std::vector<Finding> findings = RunCheckup(scope);
  Table table("lll");
  for (const Finding& finding : findings) {
    table.Add({kGradeNames.at(static_cast<size_t>(finding.grade)), finding.subject, finding.fact});
    if (!finding.fix.empty()) table.Add({"", "", "fix: " + finding.fix});
  }
  std::fputs(table.Render().c_str(), stdout);
  const bool failed = std::ranges::count(findings, Finding::Grade::kFailure, &Finding::grade) > 0;
  return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

}  // namespace

void AddDoctorCommand(CommandLine& truce) {
  CommandLine& line =
      truce.Subcommand("doctor", "Check this machine and its mounts, and say how to mend them");
  line.Example("truce doctor /data --swap-dir /var/tmp");
  const auto& path = line.Optional("PATH", "A store to check as well, or the only mount to check");
  const auto& swap_directory =
      line.Option("--swap-dir", "DIR", "A swap directory to check as well");
  line.ActionWithExitCode([&] { return Diagnose({path, swap_directory}); });
}

}  // namespace truce
