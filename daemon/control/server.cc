#include "daemon/control/server.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <unistd.h>

#include <algorithm>
#include <future>

#include "base/clock.h"
#include "daemon/control/protocol.h"

namespace truce {
namespace {

using control::Packet;
using namespace std::chrono_literals;

constexpr int kAcceptsInARow = 16;
constexpr Duration kSendTimeout = 2s;
constexpr Duration kPauseWithoutDescriptors = 20ms;

bool Send(int connection, Packet kind, std::string_view text, int flags = 0) {
  const std::string packet = static_cast<char>(kind) + std::string(text);
  return send(connection, packet.data(), packet.size(), flags | MSG_NOSIGNAL) >= 0;
}

bool SendText(int connection, Packet last, std::string_view text) {
  constexpr size_t kRoom = control::kLargestPacket - 1;
  for (; text.size() > kRoom; text.remove_prefix(kRoom)) {
    if (!Send(connection, Packet::kPart, text.substr(0, kRoom))) return false;
  }
  return Send(connection, last, text);
}

bool HasHungUp(int connection) {
  pollfd watched = {.fd = connection};
  return poll(&watched, 1, 0) > 0;
}

bool IsMember(int connection, const ucred& peer, gid_t group) {
  if (peer.gid == group) return true;
  socklen_t size = 0;
  getsockopt(connection, SOL_SOCKET, SO_PEERGROUPS, nullptr, &size);
  std::vector<gid_t> groups(size / sizeof(gid_t));
  return getsockopt(connection, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) == 0 &&
         std::ranges::count(groups, group) > 0;
}

std::optional<Role> RoleOf(int connection, const ucred& peer, const ControlAccess& access) {
  if (peer.uid == 0 || peer.uid == access.owner) return Role::kOwner;
  if (access.group && IsMember(connection, peer, *access.group)) return Role::kMember;
  return std::nullopt;
}

}  // namespace

absl::StatusOr<std::unique_ptr<ControlServer>> ControlServer::Start(dev_t device,
                                                                    ControlAccess access,
                                                                    Handler handler) {
  uint64_t secret = 0;
  if (getrandom(&secret, sizeof secret, 0) < 0) return ErrnoError("cannot get random bytes");
  const control::AbstractAddress address(
      fmt::format("{}{:016x}{:016x}", control::NamePrefix(device),
                  SystemClock().Now().time_since_epoch().count(), secret));
  Fd wakeup(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  Fd listener(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!wakeup.valid() || !listener.valid() ||
      bind(listener.get(), address.get(), address.size()) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return ErrnoError("cannot open the control socket");
  }
  return std::unique_ptr<ControlServer>(
      new ControlServer(std::move(listener), std::move(wakeup), access, std::move(handler)));
}

ControlServer::ControlServer(Fd listener, Fd wakeup, ControlAccess access, Handler handler)
    : listener_(std::move(listener)),
      wakeup_(std::move(wakeup)),
      access_(access),
      handler_(std::move(handler)),
      thread_([this] { Loop(); }) {}

ControlServer::~ControlServer() {
  stopping_ = true;
  Wake();
}

void ControlServer::Wake() const { eventfd_write(wakeup_.get(), 1); }

void ControlServer::Loop() {
  pthread_setname_np(pthread_self(), "control");
  while (!stopping_) {
    std::vector<pollfd> watched = {{wakeup_.get(), POLLIN}, {listener_.get(), POLLIN}};
    for (const auto& [uid, user] : users_) {
      if (user.running.size() == kMostRunning) continue;
      for (const Caller& caller : user.waiting)
        watched.push_back({caller.connection.get(), POLLIN});
    }
    poll(watched.data(), watched.size(), -1);
    eventfd_t wakeups = 0;
    eventfd_read(wakeup_.get(), &wakeups);
    Accept();
    for (auto& [uid, user] : users_) Dispatch(user);
  }
}

void ControlServer::Accept() {
  for (int i = 0; i < kAcceptsInARow; ++i) {
    Fd connection(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!connection.valid()) {
      if (errno != EAGAIN) std::this_thread::sleep_for(kPauseWithoutDescriptors);
      return;
    }
    const std::optional<ucred> peer = control::PeerOf(connection.get());
    const auto role = peer ? RoleOf(connection.get(), *peer, access_) : std::nullopt;
    if (!role) {
      Send(connection.get(), Packet::kFailed,
           "permission denied: the daemon answers only the mount's owner, root, and members of "
           "its --group",
           MSG_DONTWAIT);
      continue;
    }
    std::list<Caller>& waiting = users_[peer->uid].waiting;
    if (waiting.size() == kMostWaiting) {
      Send(waiting.front().connection.get(), Packet::kFailed,
           "you have too many connections to the daemon", MSG_DONTWAIT);
      waiting.pop_front();
    }
    waiting.push_back({std::move(connection), *peer, *role});
  }
}

void ControlServer::Dispatch(User& user) {
  user.running.remove_if([](const Worker& worker) { return worker.done.load(); });
  // The extra byte detects a packet that is too long.
  std::string buffer(control::kLargestPacket + 1, '\0');
  auto caller = user.waiting.begin();
  while (caller != user.waiting.end() && user.running.size() < kMostRunning) {
    const ssize_t size = recv(caller->connection.get(), buffer.data(), buffer.size(), MSG_DONTWAIT);
    if (size < 0 && errno == EAGAIN) {
      ++caller;
      continue;
    }
    // Drop the request of a client that has hung up: it has already reported a failure to its user.
    if (size > 0 && !HasHungUp(caller->connection.get())) {
      Worker& worker = user.running.emplace_back();
      try {
        worker.thread = std::jthread(
            [this, &worker, taken = std::move(*caller), packet = buffer.substr(0, size)]() mutable {
              Serve(std::move(taken), packet);
              worker.done = true;
              Wake();
            });
      } catch (const std::system_error&) {
        user.running.pop_back();  // Out of threads: the caller finds that we hung up.
      }
    }
    caller = user.waiting.erase(caller);
  }
}

void ControlServer::Serve(Caller caller, const std::string& packet) const {
  const int connection = caller.connection.get();
  control::SetTimeout(connection, kSendTimeout);
  std::optional<std::vector<std::string>> words = control::DecodeRequest(packet);
  if (!words) {
    Send(connection, Packet::kFailed, "the daemon got a malformed request");
    return;
  }
  // If no thread can be started, std::async defers the handler. It then runs in get(), with no
  // heartbeat.
  auto pending = std::async(handler_, ControlRequest{*std::move(words), caller.peer, caller.role});
  while (pending.wait_for(control::kHeartbeat) == std::future_status::timeout) {
    Send(connection, Packet::kWorking, "", MSG_DONTWAIT);
  }
  const absl::StatusOr<ControlReply> reply = pending.get();
  if (!reply.ok()) {
    SendText(connection, Packet::kFailed, MessageOf(reply.status()));
  } else if (SendText(connection, Packet::kDone, reply->text) && reply->successor) {
    control::SetTimeout(connection, 0s);
    reply->successor(std::move(caller.connection));
  }
}

}  // namespace truce
