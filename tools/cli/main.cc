#include "tools/cli/command_line.h"
#include "tools/cli/control_commands.h"

int main(int argc, char** argv) {
  truce::CommandLine line(
      "truce", "A filesystem whose cache shares one memory budget with programs", TRUCE_VERSION);
  truce::AddUnmountCommand(line);
  truce::AddSyncCommand(line);
  truce::AddSetCommand(line);
  return line.Run({argv + 1, argv + argc});
}
