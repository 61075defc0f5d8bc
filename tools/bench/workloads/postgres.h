// A PostgreSQL server with its default settings, and pgbench. It has no network socket.

#pragma once

#include <filesystem>
#include <memory>
#include <optional>

#include "base/status.h"
#include "base/subprocess.h"

namespace truce {

class Postgres {
 public:
  // The directory of PostgreSQL's programs, which Debian keeps out of PATH.
  static std::optional<std::filesystem::path> FindPrograms();

  // Starts a server on the cluster in `data`, after creating one if that directory is empty. Its
  // socket goes in `sockets`. `user` must not run it as root.
  static absl::StatusOr<Postgres> Start(const std::filesystem::path& data,
                                        const std::filesystem::path& sockets, SpawnOptions user);

  absl::StatusOr<std::string> Pgbench(const Argv& options) const;
  // Shuts down cleanly. Afterwards only destroy it.
  absl::Status Stop();

 private:
  Postgres(std::filesystem::path programs, SpawnOptions spawn)
      : programs_(std::move(programs)), spawn_(std::move(spawn)) {}

  std::filesystem::path programs_;
  SpawnOptions spawn_;
  std::unique_ptr<Subprocess> server_;
};

}  // namespace truce
