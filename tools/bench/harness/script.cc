#include "tools/bench/harness/script.h"

namespace truce {

absl::StatusOr<std::string> RunScript(const std::filesystem::path& directory,
                                      const std::string& script, SpawnOptions options) {
  options.directory = directory;
  options.environment.insert(options.environment.end(),
                             {"LC_ALL=C", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"});
  const std::string unset = "unset GIT_DIR GIT_WORK_TREE GIT_INDEX_FILE MAKEFLAGS MAKELEVEL\n";
  return OutputOf({"bash", "--norc", "-e", "-o", "pipefail", "-c", unset + script},
                  std::chrono::minutes(30), options);
}

}  // namespace truce
