#include "daemon/control/client.h"

#include <absl/strings/str_split.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <thread>

#include "base/unit_text.h"
#include "daemon/control/protocol.h"

namespace truce {
namespace {

using control::Packet;

// A daemon binds its socket a moment after its mount appears.
constexpr int kLooksForALiveMount = 20;
constexpr Duration kBetweenLooks = std::chrono::milliseconds(25);

// The names of the control sockets for `device`, the newest first. The kernel reuses device
// numbers, so the daemon of an earlier mount may still have a socket with the same prefix.
std::vector<std::string> SocketNames(dev_t device) {
  const std::string marker = " @" + control::NamePrefix(device);
  const std::string table = ReadWholeFile("/proc/net/unix").value_or("");
  std::vector<std::string> names;
  for (const absl::string_view line : absl::StrSplit(table, '\n')) {
    const size_t start = line.find(marker);
    if (start != absl::string_view::npos) names.emplace_back(line.substr(start + 2));
  }
  std::ranges::sort(names, std::greater());
  names.erase(std::unique(names.begin(), names.end()), names.end());
  return names;
}

// The daemon's pid, or 0 if it is unknown.
pid_t DaemonOf(const ControlClient& client) {
  const absl::StatusOr<Fd> connection = client.Connect();
  return connection.ok() ? control::PeerOf(connection->get()).value_or(ucred{}).pid : 0;
}

}  // namespace

absl::StatusOr<ControlClient> ControlClient::For(const std::optional<std::string>& path) {
  if (path) {
    TRUCE_ASSIGN_OR_RETURN(MountEntry mount, FindMount(*path));
    return ControlClient(std::move(mount));
  }
  TRUCE_ASSIGN_OR_RETURN(const std::vector<MountEntry> mounts, UsableMounts());
  const ControlClient first(mounts.front());
  const auto has_same_daemon = [&](const MountEntry& mount) {
    const pid_t daemon = DaemonOf(ControlClient(mount));
    return daemon != 0 && daemon == DaemonOf(first);
  };
  if (std::all_of(mounts.begin() + 1, mounts.end(), has_same_daemon)) return first;
  std::vector<std::string> names;
  for (const MountEntry& mount : mounts) names.push_back(mount.mountpoint);
  return Error("several Truce mounts are running ({}); name one", fmt::join(names, ", "));
}

absl::StatusOr<std::string> ControlClient::StatusJson() const { return Call(control::kStatus, {}); }

absl::StatusOr<std::string> ControlClient::HistoryJson() const {
  return Call(control::kHistory, {});
}

absl::Status ControlClient::Sync() const { return Call(control::kSync, {}).status(); }

absl::Status ControlClient::Set(const std::vector<std::string>& assignments) const {
  return Call(control::kSet, assignments).status();
}

absl::Status ControlClient::Join(const std::vector<std::string>& assignments) const {
  return Call(control::kJoin, assignments).status();
}

absl::Status ControlClient::Unmount(bool force) const {
  std::vector<std::string> words;
  if (force) words.emplace_back(control::kForce);
  TRUCE_ASSIGN_OR_RETURN(const Fd connection, Connect());
  const pid_t pid = control::PeerOf(connection.get()).value_or(ucred{}).pid;
  const Fd daemon = OpenPidfd(pid);
  TRUCE_ASSIGN_OR_RETURN(const std::string reply,
                         Exchange(connection.get(), control::kUnmount, words));
  if (daemon.valid() && reply == control::kExiting) {
    pollfd ended = {.fd = daemon.get(), .events = POLLIN};
    poll(&ended, 1, static_cast<int>(timeout_ / std::chrono::milliseconds(1)));
  }
  return absl::OkStatus();
}

absl::StatusOr<RunReply> ControlClient::BeginRun(const std::vector<std::string>& words) const {
  TRUCE_ASSIGN_OR_RETURN(Fd connection, Connect());
  TRUCE_ASSIGN_OR_RETURN(std::string swap, Exchange(connection.get(), control::kRun, words));
  control::SetTimeout(connection.get(), Duration(0));
  return RunReply{std::move(connection), std::move(swap)};
}

absl::StatusOr<Adoption> ControlClient::Adopt(const std::vector<std::string>& words) const {
  TRUCE_ASSIGN_OR_RETURN(const std::string reply, Call(control::kAdopt, words));
  return Adoption{std::strtoll(reply.c_str(), nullptr, 10), reply.substr(reply.find(' ') + 1)};
}

absl::Status ControlClient::Release(const std::vector<std::string>& words) const {
  return Call(control::kRelease, words).status();
}

absl::StatusOr<Fd> ControlClient::BeginTrace() const {
  TRUCE_ASSIGN_OR_RETURN(Fd connection, Connect());
  TRUCE_RETURN_IF_ERROR(Exchange(connection.get(), control::kTrace, {}).status());
  return connection;
}

absl::StatusOr<Fd> ControlClient::Connect() const {
  const std::string name = mount_.mountpoint;
  for (int look = 0; look < kLooksForALiveMount; ++look) {
    TRUCE_ASSIGN_OR_RETURN(Fd connection, TryConnect());
    if (connection.valid()) return connection;
    if (look == 0 && ProbeMount(mount_) == MountHealth::kDead) {
      return Error(R"(the daemon of {0} is gone; mount it again, or run "truce unmount {0}")",
                   name);
    }
    std::this_thread::sleep_for(kBetweenLooks);
  }
  return Error("cannot reach the daemon of {}; is it in another network namespace?", name);
}

absl::StatusOr<Fd> ControlClient::TryConnect() const {
  const std::vector<std::string> names = SocketNames(mount_.device);
  bool crowded = false;
  // Anyone can bind a name with this prefix and keep its backlog full. So try all names without
  // blocking first, and block only if none of them connects.
  for (const int mode : {int{SOCK_NONBLOCK}, 0}) {
    for (const std::string& name : names) {
      Fd connection(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | mode, 0));
      if (!connection.valid()) return ErrnoError("cannot make a socket");
      control::SetTimeout(connection.get(), timeout_ / names.size());
      const control::AbstractAddress address(name);
      if (connect(connection.get(), address.get(), address.size()) != 0) {
        crowded |= errno == EAGAIN;
        continue;
      }
      const std::optional<ucred> peer = control::PeerOf(connection.get());
      if (!peer || (peer->uid != mount_.owner && peer->uid != 0)) continue;
      fcntl(connection.get(), F_SETFL, 0);
      control::SetTimeout(connection.get(), timeout_);
      return connection;
    }
    if (!crowded) return Fd();
  }
  return TimeoutError();
}

absl::StatusOr<std::string> ControlClient::Call(std::string_view verb,
                                                std::vector<std::string> words) const {
  TRUCE_ASSIGN_OR_RETURN(const Fd connection, Connect());
  return Exchange(connection.get(), verb, std::move(words));
}

absl::StatusOr<std::string> ControlClient::Exchange(int connection, std::string_view verb,
                                                    std::vector<std::string> words) const {
  words.emplace(words.begin(), verb);
  const std::string request = control::EncodeRequest(words);
  if (request.size() > control::kLargestPacket) return Error("the request is too long");
  // If this fails, the daemon has turned us away already, and its reply says why.
  TEMP_FAILURE_RETRY(send(connection, request.data(), request.size(), MSG_NOSIGNAL));

  std::string text;
  std::string packet(control::kLargestPacket, '\0');
  while (true) {
    const ssize_t size = recv(connection, packet.data(), packet.size(), 0);
    // A reset is reported once, ahead of the packets that were sent before it.
    if (size < 0 && (errno == EINTR || errno == ECONNRESET)) continue;
    if (size < 0 && errno == EAGAIN) return TimeoutError();
    if (size <= 0) {
      return Error("the daemon of {} hung up before it answered", mount_.mountpoint.string());
    }
    text.append(packet, 1, size - 1);
    const auto kind = static_cast<Packet>(packet[0]);
    if (kind == Packet::kDone) return text;
    if (kind == Packet::kFailed) return Error("{}", text);
  }
}

absl::Status ControlClient::TimeoutError() const {
  return absl::DeadlineExceededError(
      fmt::format("the daemon of {} gave no answer in {}; is it stopped?",
                  mount_.mountpoint.string(), FormatDuration(timeout_)));
}

}  // namespace truce
