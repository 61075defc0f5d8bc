#pragma once

#include <algorithm>
#include <string>

#include "daemon/control/mount_table.h"
#include "tests/support/support.h"

namespace truce::test {

// Whether the command failed with one line, and that line holds `cause`.
inline testing::AssertionResult Refused(const ProcessResult& result, const std::string& cause) {
  return testing::AssertionResult(!result.timed_out && result.exit_code != 0 &&
                                  result.exit_code < 128 && result.out.empty() &&
                                  result.err.starts_with("truce: ") &&
                                  std::ranges::count(result.err, '\n') == 1 &&
                                  result.err.find(cause) != std::string::npos)
         << result;
}

inline int64_t MountsBelow(const std::filesystem::path& directory) {
  return std::ranges::count_if(MountTable::Read()->TruceMounts(), [&](const MountEntry& mount) {
    return IsWithin(mount.mountpoint, directory);
  });
}

// Whether some process has `text` in its command line.
inline bool AnyProcessMentions(const std::string& text) {
  for (const auto& process : std::filesystem::directory_iterator("/proc")) {
    const std::string command = ReadWholeFile(process.path() / "cmdline").value_or("");
    if (command.find(text) != std::string::npos && command.find("janitor") == std::string::npos) {
      return true;
    }
  }
  return false;
}

// Runs a script in mount and process namespaces of its own, so that it may rearrange /dev, and
// everything that it starts ends with it. Needs root.
inline ProcessResult Contained(const TempDir& directory, const std::string& script) {
  PublicTruce(directory);
  return RunProcess({"unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc",
                     "bash", "--norc", "-euc", script},
                    kPatience, {.directory = directory.path()});
}

}  // namespace truce::test
