#include "vmarb/kernel/fork_events.h"

#include <linux/cn_proc.h>
#include <linux/connector.h>
#include <linux/netlink.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <cstring>

namespace truce {
namespace {

constexpr ino_t kFirstPidNamespace = 0xeffffffc;
constexpr int kBufferSize = 4 << 20;  // For some 5,000 short commands.
constexpr size_t kMostAtOnce = 1 << 15;
constexpr size_t kPayloadOffset = NLMSG_HDRLEN + sizeof(cn_msg);
// PROC_EVENT_FORK, whose scope differs between versions of the header.
constexpr uint32_t kForkEvent = 1;

void SendOperation(const Fd& socket, proc_cn_mcast_op operation) {
  std::array<char, kPayloadOffset + sizeof operation> packet{};
  const nlmsghdr header = {.nlmsg_len = packet.size(), .nlmsg_type = NLMSG_DONE};
  cn_msg message = {};
  message.id = {CN_IDX_PROC, CN_VAL_PROC};
  message.len = sizeof operation;
  std::memcpy(packet.data(), &header, sizeof header);
  std::memcpy(&packet[NLMSG_HDRLEN], &message, sizeof message);
  std::memcpy(&packet[kPayloadOffset], &operation, sizeof operation);
  send(socket.get(), packet.data(), packet.size(), 0);
}

}  // namespace

ForkEvents::ForkEvents() {
  // Events give the pids of the initial pid namespace, which mean nothing in another.
  struct stat info = {};
  if (stat("/proc/self/ns/pid", &info) != 0 || info.st_ino != kFirstPidNamespace) return;
  Fd opened(socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_CONNECTOR));
  const sockaddr_nl address = {.nl_family = AF_NETLINK, .nl_groups = CN_IDX_PROC};
  if (bind(opened.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) return;
  setsockopt(opened.get(), SOL_SOCKET, SO_RCVBUFFORCE, &kBufferSize, sizeof kBufferSize);
  socket_ = std::move(opened);
  SendOperation(socket_, PROC_CN_MCAST_LISTEN);
}

ForkEvents::~ForkEvents() {
  if (socket_.valid()) SendOperation(socket_, PROC_CN_MCAST_IGNORE);
}

std::vector<ForkEvent> ForkEvents::Take() {
  std::vector<ForkEvent> forks;
  for (size_t count = 0; socket_.valid() && count < kMostAtOnce; ++count) {
    std::array<char, kPayloadOffset + sizeof(proc_event)> packet{};
    sockaddr_nl sender = {};
    socklen_t sender_size = sizeof sender;
    if (recvfrom(socket_.get(), packet.data(), packet.size(), 0,
                 reinterpret_cast<sockaddr*>(&sender), &sender_size) < 0) {
      if (errno == ENOBUFS || errno == EINTR) continue;
      break;
    }
    proc_event event = {};
    std::memcpy(&event, &packet[kPayloadOffset], sizeof event);
    if (sender.nl_pid != 0 || static_cast<uint32_t>(event.what) != kForkEvent) continue;
    const auto& fork = event.event_data.fork;
    if (fork.child_pid == fork.child_tgid) forks.push_back({fork.parent_tgid, fork.child_tgid});
  }
  return forks;
}

}  // namespace truce
