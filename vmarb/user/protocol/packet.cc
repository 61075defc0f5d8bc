#include "vmarb/user/protocol/packet.h"

#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "base/check.h"

namespace truce {
namespace {

constexpr size_t kMostFds = 3;

struct alignas(cmsghdr) ControlBuffer {
  std::array<char, CMSG_SPACE(kMostFds * sizeof(int))> bytes{};
};

}  // namespace

bool SendPacket(int socket, std::span<const std::byte> bytes, std::span<const int> fds) {
  TRUCE_CHECK(fds.size() <= kMostFds);
  iovec data = {const_cast<std::byte*>(bytes.data()), bytes.size()};
  msghdr header = {.msg_iov = &data, .msg_iovlen = 1};
  ControlBuffer control;
  if (!fds.empty()) {
    header.msg_control = &control;
    header.msg_controllen = CMSG_SPACE(fds.size_bytes());
    cmsghdr* rights = CMSG_FIRSTHDR(&header);
    rights->cmsg_len = CMSG_LEN(fds.size_bytes());
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    std::memcpy(CMSG_DATA(rights), fds.data(), fds.size_bytes());
  }
  return sendmsg(socket, &header, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

Packet ReceivePacket(int socket, std::span<std::byte> buffer) {
  iovec data = {buffer.data(), buffer.size()};
  ControlBuffer control;
  std::array<int, 2> fds = {-1, -1};
  // There is room for exactly two descriptors, so the kernel drops any others.
  msghdr header = {.msg_iov = &data,
                   .msg_iovlen = 1,
                   .msg_control = &control,
                   .msg_controllen = CMSG_LEN(sizeof(fds))};
  const ssize_t size = recvmsg(socket, &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (size < 0 && (errno == EAGAIN || errno == EINTR)) return {.state = Packet::State::kNoneYet};
  if (size < 0) return {};

  Packet packet = {.state = Packet::State::kReceived, .size = static_cast<size_t>(size)};
  const cmsghdr* rights = CMSG_FIRSTHDR(&header);
  if (rights != nullptr && rights->cmsg_type == SCM_RIGHTS) {
    std::memcpy(fds.data(), CMSG_DATA(rights), rights->cmsg_len - CMSG_LEN(0));
    packet.fd.Reset(fds[0]);
    packet.second_fd.Reset(fds[1]);
  }
  if (size == 0 || (header.msg_flags & MSG_TRUNC) != 0) return {};
  return packet;
}

}  // namespace truce
