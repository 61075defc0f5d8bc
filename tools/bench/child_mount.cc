#include "tools/bench/child_mount.h"

#include <sys/stat.h>

#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTimeout = 30s;
// The daemon logs this when the mount and its control socket are ready.
constexpr std::string_view kReady = "is mounted on";

}  // namespace

absl::StatusOr<ChildMount> ChildMount::Start(const std::string& truce, const std::string& store,
                                             const std::filesystem::path& mountpoint,
                                             const Argv& options, const SpawnOptions& spawn) {
  mkdir(mountpoint.c_str(), 0755);
  Argv argv = {truce, "mount", store, mountpoint, "--foreground"};
  argv.insert(argv.end(), options.begin(), options.end());
  auto daemon = std::make_unique<Subprocess>(argv, spawn);
  const Instant deadline = SystemClock().Now() + kTimeout;
  while (daemon->ErrorOutput().find(kReady) == std::string::npos) {
    if (daemon->AwaitExit(2ms) || SystemClock().Now() > deadline) {
      return Error("the mount did not start: {}", daemon->Finish(0s).ErrorSummary());
    }
  }
  TRUCE_ASSIGN_OR_RETURN(MountEntry mount, FindMount(mountpoint));
  return ChildMount(std::move(daemon), ControlClient(std::move(mount), kTimeout));
}

absl::Status ChildMount::Stop() {
  TRUCE_RETURN_IF_ERROR(client_.Unmount(/*force=*/false));
  const ProcessResult result = daemon_->Finish(kTimeout);
  if (result.ok()) return absl::OkStatus();
  return Error("the daemon ended with status {}: {}", result.exit_code, result.err);
}

}  // namespace truce
