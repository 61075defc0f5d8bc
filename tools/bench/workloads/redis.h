// A Redis server that holds values of 1 KiB. It has no network socket.

#pragma once

#include <filesystem>
#include <memory>

#include "base/subprocess.h"
#include "base/units.h"
#include "tools/bench/workloads/program_socket.h"

namespace truce {

class Redis {
 public:
  static constexpr const char* kProgram = "redis-server";

  // Its socket goes in `directory`. Returns once it holds about `data`.
  static absl::StatusOr<Redis> Start(const std::filesystem::path& directory, Bytes data,
                                     const SpawnOptions& user);

  pid_t pid() const { return process_->pid(); }
  // Gets a hundred keys, chosen at random, and checks their values.
  absl::Status Act();

 private:
  Redis(std::unique_ptr<Subprocess> process, ProgramSocket socket, int64_t keys)
      : process_(std::move(process)), socket_(std::move(socket)), keys_(keys) {}

  absl::Status Fill();
  // Sends commands, and fails unless the replies are `expected`.
  absl::Status Exchange(const std::string& commands, const std::string& expected);

  std::unique_ptr<Subprocess> process_;
  ProgramSocket socket_;
  int64_t keys_;
  uint64_t keys_read_ = 0;
};

}  // namespace truce
