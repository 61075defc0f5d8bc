#include "tools/bench/workloads/redis.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>

#include "base/clock.h"
#include "tools/bench/workloads/mix.h"

namespace truce {
namespace {

constexpr int64_t kValueSize = 1000;
constexpr int64_t kKeysARequest = 100;

std::string ValueOfKey(int64_t key) {
  std::string value = std::to_string(key);
  value.resize(kValueSize, static_cast<char>('a' + key % 26));
  return value;
}

}  // namespace

absl::StatusOr<Redis> Redis::Start(const std::filesystem::path& directory, Bytes data,
                                   const SpawnOptions& user) {
  const std::string path = directory / "redis";
  sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.size() >= sizeof address.sun_path) {
    return Error("{} is too long a path for a socket; choose another --dir", path);
  }
  path.copy(address.sun_path, path.size());
  auto process = std::make_unique<Subprocess>(
      Argv{kProgram, "--port", "0", "--unixsocket", path, "--dir", directory, "--save", ""}, user);
  Fd client(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const Instant deadline = SystemClock().Now() + std::chrono::minutes(1);
  while (connect(client.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    if (process->AwaitExit(std::chrono::milliseconds(10)) || SystemClock().Now() > deadline) {
      return Error("Redis did not start: {}", process->Finish({}).ErrorSummary());
    }
  }
  Redis redis(std::move(process), ProgramSocket(std::move(client), "Redis"),
              std::max<int64_t>(data.count() / KiB(1).count(), 1));
  TRUCE_RETURN_IF_ERROR(redis.Fill());
  return redis;
}

absl::Status Redis::Fill() {
  for (int64_t first = 0; first < keys_; first += kKeysARequest) {
    std::string commands;
    std::string replies;
    for (int64_t key = first; key < std::min(first + kKeysARequest, keys_); ++key) {
      commands += fmt::format("*3\r\n$3\r\nSET\r\n$12\r\n{:012}\r\n${}\r\n{}\r\n", key, kValueSize,
                              ValueOfKey(key));
      replies += "+OK\r\n";
    }
    TRUCE_RETURN_IF_ERROR(Exchange(commands, replies));
  }
  return absl::OkStatus();
}

absl::Status Redis::Act() {
  std::string command = "MGET";
  std::string reply = fmt::format("*{}\r\n", kKeysARequest);
  for (int64_t i = 0; i < kKeysARequest; ++i) {
    const auto key = static_cast<int64_t>(Mix(keys_read_++) % keys_);
    command += fmt::format(" {:012}", key);
    reply += fmt::format("${}\r\n{}\r\n", kValueSize, ValueOfKey(key));
  }
  return Exchange(command + "\r\n", reply);
}

absl::Status Redis::Exchange(const std::string& commands, const std::string& expected) {
  TRUCE_RETURN_IF_ERROR(socket_.Send(commands + "PING\r\n"));
  TRUCE_ASSIGN_OR_RETURN(const std::string replies, socket_.ReceiveUntil("+PONG\r\n"));
  if (replies == expected) return absl::OkStatus();
  return Error("Redis gave a wrong reply, which starts with {:?}", replies.substr(0, 60));
}

}  // namespace truce
