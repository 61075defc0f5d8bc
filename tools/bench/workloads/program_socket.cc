#include "tools/bench/workloads/program_socket.h"

#include <sys/socket.h>

#include <array>

namespace truce {

ProgramSocket::ProgramSocket(Fd socket, std::string peer)
    : socket_(std::move(socket)), peer_(std::move(peer)) {
  constexpr timeval kLongestWait = {.tv_sec = 180};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    setsockopt(socket_.get(), SOL_SOCKET, option, &kLongestWait, sizeof kLongestWait);
  }
}

absl::Status ProgramSocket::Send(std::string_view text) const {
  while (!text.empty()) {
    const ssize_t sent = send(socket_.get(), text.data(), text.size(), MSG_NOSIGNAL);
    if (sent < 0) return ErrnoError("cannot write to {}", peer_);
    text.remove_prefix(sent);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> ProgramSocket::ReceiveUntil(std::string_view end) {
  size_t position = received_.find(end);
  while (position == std::string::npos) {
    std::array<char, 65536> chunk;
    const ssize_t size = recv(socket_.get(), chunk.data(), chunk.size(), 0);
    if (size < 0) return ErrnoError("{} does not answer", peer_);
    if (size == 0) return Error("{} has ended", peer_);
    const size_t searched = received_.size() < end.size() ? 0 : received_.size() - end.size();
    received_.append(chunk.data(), size);
    position = received_.find(end, searched);
  }
  std::string message = received_.substr(0, position);
  received_.erase(0, position + end.size());
  return message;
}

}  // namespace truce
