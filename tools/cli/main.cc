#include "tools/cli/adopt_commands.h"
#include "tools/cli/bench_command.h"
#include "tools/cli/cache_commands.h"
#include "tools/cli/command_line.h"
#include "tools/cli/control_commands.h"
#include "tools/cli/doctor_command.h"
#include "tools/cli/fsck_command.h"
#include "tools/cli/mount_command.h"
#include "tools/cli/mount_helper.h"
#include "tools/cli/report_command.h"
#include "tools/cli/run_command.h"
#include "tools/cli/sim_command.h"
#include "tools/cli/status_command.h"
#include "tools/cli/top_command.h"
#include "tools/cli/trace_command.h"

int main(int argc, char** argv) {
  if (const std::optional<int> code = truce::RunAsMountHelper({argv, argv + argc})) return *code;
  truce::CommandLine line(
      "truce", "A filesystem whose cache shares one memory budget with programs", TRUCE_VERSION);
  truce::AddMountCommand(line);
  truce::AddUnmountCommand(line);
  truce::AddAdoptCommand(line);
  truce::AddReleaseCommand(line);
  truce::AddRunCommand(line);
  truce::AddStatusCommand(line);
  truce::AddTopCommand(line);
  truce::AddReportCommand(line);
  truce::AddSyncCommand(line);
  truce::AddSetCommand(line);
  truce::AddCachedCommand(line);
  truce::AddWarmCommand(line);
  truce::AddEvictCommand(line);
  truce::AddDoctorCommand(line);
  truce::AddFsckCommand(line);
  truce::AddTraceCommand(line);
  truce::AddSimCommand(line);
  truce::AddBenchCommand(line);
  return line.Run({argv + 1, argv + argc});
}
