// A mount whose daemon is a child of this process, for benchmarks and tests.

#pragma once

#include <filesystem>
#include <memory>
#include <string>

#include "base/status.h"
#include "base/subprocess.h"
#include "daemon/control/client.h"

namespace truce {

// Destroying it kills the daemon and leaves a dead mount, so keep the mountpoint in a ScratchDir.
class ChildMount {
 public:
  // Runs `truce mount --foreground`, and returns once it answers. Makes the mountpoint if need be.
  static absl::StatusOr<ChildMount> Start(const std::string& truce, const std::string& store,
                                          const std::filesystem::path& mountpoint,
                                          const Argv& options, const SpawnOptions& spawn = {});

  const std::filesystem::path& path() const { return client_.mount().mountpoint; }
  const ControlClient& client() const { return client_; }
  Subprocess& daemon() const { return *daemon_; }

  // Unmounts, and fails unless the daemon then exits with status 0. Afterwards only destroy it.
  absl::Status Stop();

 private:
  ChildMount(std::unique_ptr<Subprocess> daemon, ControlClient client)
      : daemon_(std::move(daemon)), client_(std::move(client)) {}

  std::unique_ptr<Subprocess> daemon_;
  ControlClient client_;
};

}  // namespace truce
