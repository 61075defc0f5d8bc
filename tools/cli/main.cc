#include "tools/cli/bench_command.h"
#include "tools/cli/command_line.h"
#include "tools/cli/control_commands.h"
#include "tools/cli/fsck_command.h"
#include "tools/cli/mount_command.h"
#include "tools/cli/run_command.h"
#include "tools/cli/sim_command.h"
#include "tools/cli/status_command.h"
#include "tools/cli/trace_command.h"

int main(int argc, char** argv) {
  truce::CommandLine line(
      "truce", "A filesystem whose cache shares one memory budget with programs", TRUCE_VERSION);
  truce::AddMountCommand(line);
  truce::AddUnmountCommand(line);
  truce::AddRunCommand(line);
  truce::AddStatusCommand(line);
  truce::AddSyncCommand(line);
  truce::AddSetCommand(line);
  truce::AddFsckCommand(line);
  truce::AddTraceCommand(line);
  truce::AddSimCommand(line);
  truce::AddBenchCommand(line);
  return line.Run({argv + 1, argv + argc});
}
