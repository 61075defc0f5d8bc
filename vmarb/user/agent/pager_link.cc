#include "vmarb/user/agent/pager_link.h"

#include <sys/socket.h>

#include <cstring>

#include "vmarb/user/agent/proc_file.h"

namespace truce::agent {
namespace {

// A control message of up to three descriptors.
struct Rights {
  alignas(cmsghdr) std::array<char, CMSG_SPACE(3 * sizeof(int))> bytes{};

  cmsghdr& header() { return *reinterpret_cast<cmsghdr*>(bytes.data()); }
  int* fds() { return reinterpret_cast<int*>(CMSG_DATA(&header())); }
};

}  // namespace

bool PagerAddress::Parse(const char* text) {
  std::array<uint64_t, 4> numbers{};
  for (uint64_t& number : numbers) {
    number = ParseNumber(text, 10);
    if (*text++ != ':') return false;
  }
  user = numbers[0];
  maker = static_cast<pid_t>(numbers[1]);
  pager = static_cast<pid_t>(numbers[2]);
  seccomp_filters = numbers[3];
  const char* name = text;
  const char* name_end = std::strchr(name, ':');
  if (name_end == nullptr || std::strlen(name_end + 1) != kTokenLength) return false;
  const size_t name_length = name_end - name;
  if (name_length + 2 > sizeof(socket.sun_path)) return false;

  socket.sun_family = AF_UNIX;
  std::memcpy(socket.sun_path + 1, name, name_length);
  socket.sun_path[1 + name_length] = kAnnouncementSuffix;
  socket_size = offsetof(sockaddr_un, sun_path) + 1 + name_length;
  std::memcpy(token.data(), name_end + 1, kTokenLength);
  return true;
}

long PagerLink::Open(const PagerAddress& address, bool announcing) {
  const int type = SOCK_SEQPACKET | SOCK_CLOEXEC | (announcing ? SOCK_NONBLOCK : 0);
  const unsigned name_size = address.socket_size + (announcing ? 1 : 0);
  socket_ = Descriptor(Call(SYS_socket, AF_UNIX, type, 0));
  if (!socket_.valid()) return socket_.get();
  long result = -EINTR;
  while (result == -EINTR) result = Call(SYS_connect, fd(), &address.socket, name_size);
  if (result < 0) return result;

  // Check the peer's user, because anyone can bind the socket name of a pager that has exited. From
  // another user namespace, the pager's user appears as root or, if it is unmapped, as nobody.
  ucred peer{};
  socklen_t size = sizeof(peer);
  result = Call(SYS_getsockopt, fd(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
  if (result < 0) return result;
  same_pid_namespace_ = peer.pid == address.maker;
  if (peer.uid == address.user) return 0;
  return peer.uid == Call(SYS_geteuid) && (peer.uid == 0 || same_pid_namespace_) ? 0 : -EPERM;
}

void PagerLink::Send(AgentMessage message, std::span<const int> fds) const {
  iovec data = {&message, sizeof(message)};
  msghdr header = {.msg_iov = &data, .msg_iovlen = 1};
  Rights rights;
  if (!fds.empty()) {
    rights.header().cmsg_len = CMSG_LEN(fds.size_bytes());
    rights.header().cmsg_level = SOL_SOCKET;
    rights.header().cmsg_type = SCM_RIGHTS;
    for (size_t i = 0; i < fds.size(); ++i) rights.fds()[i] = fds[i];
    header.msg_control = &rights;
    header.msg_controllen = CMSG_SPACE(fds.size_bytes());
  }
  long result = -EINTR;
  while (result == -EINTR || result == -ENOBUFS || result == -ENOMEM) {
    result = Call(SYS_sendmsg, socket_.get(), &header, MSG_NOSIGNAL);
  }
  // The user has too many descriptors in flight. Send the message without them, which the
  // pager treats as a refusal.
  if (result == -ETOOMANYREFS) Send(message);
}

bool PagerLink::Receive(Request& request) const {
  iovec data = {&request.message, sizeof(request.message)};
  Rights rights;
  msghdr header = {
      .msg_iov = &data, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof(rights)};
  long size = -EINTR;
  // If the pager closes with our messages unread, we get ECONNRESET before its last messages. Read
  // on to get them.
  while (size == -EINTR || size == -ECONNRESET) {
    size = Call(SYS_recvmsg, fd(), &header, MSG_CMSG_CLOEXEC);
  }
  if (size != sizeof(request.message)) return false;

  const size_t count =
      header.msg_controllen == 0 ? 0 : (rights.header().cmsg_len - CMSG_LEN(0)) / sizeof(int);
  for (size_t i = 0; i < request.fds.size(); ++i) {
    request.fds[i] = Descriptor(i < count ? rights.fds()[i] : -1);
  }
  return true;
}

}  // namespace truce::agent
