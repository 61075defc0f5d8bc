#include "tools/bench/workloads/postgres.h"

#include <csignal>

#include "base/clock.h"

namespace truce {
namespace {

constexpr Duration kPostgresTimeout = std::chrono::minutes(10);

}  // namespace

std::optional<std::filesystem::path> Postgres::FindPrograms() {
  std::optional<std::filesystem::path> found;
  std::error_code error;
  for (const auto& version : std::filesystem::directory_iterator("/usr/lib/postgresql", error)) {
    if (FindProgram(version.path() / "bin/postgres")) found = version.path() / "bin";
  }
  if (const std::optional<std::string> server = FindProgram("postgres")) {
    found = std::filesystem::canonical(*server, error).parent_path();
  }
  return found && FindProgram(*found / "pgbench") ? found : std::nullopt;
}

absl::StatusOr<Postgres> Postgres::Start(const std::filesystem::path& data,
                                         const std::filesystem::path& sockets, SpawnOptions user) {
  const std::optional<std::filesystem::path> programs = FindPrograms();
  if (!programs) return Error("PostgreSQL is not installed");
  // These keep the clients away from any server of the user's own.
  user.environment = {"PGHOST=" + sockets.string(), "PGHOSTADDR=",  "PGPORT=5432",
                      "PGDATABASE=postgres",        "PGUSER=bench", "LC_ALL=C"};
  std::error_code error;
  if (std::filesystem::is_empty(data, error)) {
    TRUCE_RETURN_IF_ERROR(OutputOf({*programs / "initdb", "--no-sync", "--username=bench", data},
                                   kPostgresTimeout, user)
                              .status());
  }
  Postgres postgres(*programs, user);
  postgres.server_ = std::make_unique<Subprocess>(
      Argv{*programs / "postgres", "-D", data, "-k", sockets, "-c", "listen_addresses="}, user);
  const Instant deadline = SystemClock().Now() + kPostgresTimeout;
  while (postgres.server_->ErrorOutput().find("ready to accept") == std::string::npos) {
    if (postgres.server_->AwaitExit(std::chrono::milliseconds(10)) ||
        SystemClock().Now() > deadline) {
      return Error("PostgreSQL did not start: {}", postgres.server_->Finish({}).ErrorSummary());
    }
  }
  return postgres;
}

absl::StatusOr<std::string> Postgres::Pgbench(const Argv& options) const {
  Argv command = {programs_ / "pgbench"};
  command.insert(command.end(), options.begin(), options.end());
  return OutputOf(command, kPostgresTimeout, spawn_);
}

absl::Status Postgres::Stop() {
  server_->Signal(SIGINT);
  const ProcessResult result = server_->Finish(kPostgresTimeout);
  return result.ok() ? absl::OkStatus() : Error("PostgreSQL failed: {}", result.ErrorSummary());
}

}  // namespace truce
