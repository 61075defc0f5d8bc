// Packets, with descriptors, on a SOCK_SEQPACKET socket. Nothing here waits.

#pragma once

#include <cstddef>
#include <span>

#include "base/fd.h"

namespace truce {

// False if the peer is gone, or so far behind that its queue is full.
bool SendPacket(int socket, std::span<const std::byte> bytes, std::span<const int> fds = {});

template <typename Message>
bool SendMessage(int socket, const Message& message, std::span<const int> fds = {}) {
  return SendPacket(socket, std::as_bytes(std::span(&message, 1)), fds);
}

struct Packet {
  enum class State { kReceived, kNoneYet, kClosed };

  State state = State::kClosed;  // A packet that is too long for its buffer closes the connection.
  size_t size = 0;
  // The first two descriptors that came with it.
  Fd fd;
  Fd second_fd;
};

Packet ReceivePacket(int socket, std::span<std::byte> buffer);

// A packet of the wrong size closes the connection.
template <typename Message>
Packet ReceiveMessage(int socket, Message& message) {
  Packet packet = ReceivePacket(socket, std::as_writable_bytes(std::span(&message, 1)));
  if (packet.state == Packet::State::kReceived && packet.size != sizeof(Message)) return {};
  return packet;
}

}  // namespace truce
