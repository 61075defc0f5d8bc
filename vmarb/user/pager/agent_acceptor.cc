#include "vmarb/user/pager/agent_acceptor.h"

#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>

#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce {

AgentAcceptor::AgentAcceptor(Fd listener, std::string token)
    : listener_(std::move(listener)), token_(std::move(token)) {
  fcntl(listener_.get(), F_SETFL, O_NONBLOCK);
  token_.resize(kTokenLength);
}

std::vector<int> AgentAcceptor::fds() const {
  std::vector<int> fds = {listener_.get()};
  for (const Connection& connection : waiting_) fds.push_back(connection.socket.get());
  return fds;
}

std::vector<Arrival> AgentAcceptor::Admit() {
  std::vector<Arrival> arrivals;
  const auto hear = [&](Connection& connection) {
    AgentMessage hello;
    const Packet::State state = ReceiveMessage(connection.socket.get(), hello).state;
    if (state == Packet::State::kReceived && IsWelcome(hello)) {
      // An announcement needs no answer, and thousands may be waiting.
      if (hello.kind == AgentMessage::Kind::kAnnounce) connection.socket.Reset();
      arrivals.push_back({connection.pid, std::move(connection.socket), hello});
    }
    return state != Packet::State::kNoneYet;
  };
  int accepted = 0;
  do {
    std::erase_if(waiting_, hear);
  } while (accepted++ < SOMAXCONN && Accept());
  return arrivals;
}

bool AgentAcceptor::Accept() {
  Fd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  if (!socket.valid()) return false;
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return true;
  // The limit is per user, so that one user's connections cannot lock out a process of the job that
  // has switched to another user.
  const size_t of_that_user = std::ranges::count(waiting_, peer.uid, &Connection::user);
  if (peer.uid == geteuid() || of_that_user < kMostStrangers) {
    waiting_.push_back({peer.pid, peer.uid, std::move(socket)});
  }
  return true;
}

bool AgentAcceptor::IsWelcome(const AgentMessage& hello) const {
  unsigned difference = 0;  // Compare in constant time.
  for (size_t i = 0; i < kTokenLength; ++i) difference |= hello.token[i] ^ token_[i];
  const uint64_t address = hello.memory.begin;
  return difference == 0 &&
         (hello.kind == AgentMessage::Kind::kAnnounce || hello.kind == AgentMessage::Kind::kHello ||
          hello.kind == AgentMessage::Kind::kObjectHello) &&
         kAllAddresses.Contains(address) && address % kPageSize == 0;
}

}  // namespace truce
