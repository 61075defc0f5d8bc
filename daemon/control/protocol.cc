#include "daemon/control/protocol.h"

#include <fmt/core.h>

#include <cstddef>

namespace truce::control {

std::string EncodeRequest(const std::vector<std::string>& words) {
  std::string packet;
  for (const std::string& word : words) packet += word + '\0';
  return packet;
}

std::optional<std::vector<std::string>> DecodeRequest(std::string_view packet) {
  if (!packet.ends_with('\0') || packet.size() > kLargestPacket) return std::nullopt;
  std::vector<std::string> words;
  while (!packet.empty()) {
    words.emplace_back(packet.substr(0, packet.find('\0')));
    packet.remove_prefix(words.back().size() + 1);
  }
  return words;
}

std::string NamePrefix(dev_t device) { return fmt::format("truce/{}/", device); }

AbstractAddress::AbstractAddress(std::string_view name)
    : size_(offsetof(sockaddr_un, sun_path) + 1 +
            name.copy(&address_.sun_path[1], sizeof address_.sun_path - 1)) {}

std::optional<ucred> PeerOf(int socket) {
  ucred peer = {};
  socklen_t size = sizeof peer;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return std::nullopt;
  return peer;
}

void SetTimeout(int socket, Duration timeout) {
  using namespace std::chrono_literals;
  const timeval limit = {.tv_sec = timeout / 1s, .tv_usec = timeout % 1s / 1us};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    setsockopt(socket, SOL_SOCKET, option, &limit, sizeof limit);
  }
}

}  // namespace truce::control
