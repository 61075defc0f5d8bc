// The control socket: AF_UNIX, SOCK_SEQPACKET, one request a connection.
//
// Each mount has one, with the abstract name "truce/DEVICE/SUFFIX". An abstract name leaves nothing
// behind after a crash. Anyone may bind one, so the suffix cannot be guessed, clients find it in
// /proc/net/unix, and each side checks who the other is.
//
// A request is one packet of words, each ended by a NUL. The reply is a series of packets, each a
// Packet byte and text.

#pragma once

#include <sys/socket.h>
#include <sys/types.h>
#include <sys/un.h>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/units.h"

namespace truce::control {

inline constexpr std::string_view kStatus = "status";    // Replies with JSON.
inline constexpr std::string_view kHistory = "history";  // Likewise: see daemon/history/history.h.
inline constexpr std::string_view kSync = "sync";
inline constexpr std::string_view kSet = "set";          // Followed by KEY=VALUE words.
inline constexpr std::string_view kJoin = "join";        // Followed by a new mount's KEY=VALUEs.
inline constexpr std::string_view kUnmount = "unmount";  // May be followed by kForce.
inline constexpr std::string_view kForce = "force";
inline constexpr std::string_view kExiting = "exiting";  // kUnmount's reply for the last mount.
// May be followed by pager=auto|kernel|user and penalty=TIME. The reply is empty if the kernel back
// end has taken the caller. Otherwise it is the swap directory, and from then on the connection
// speaks the protocol of the user-level pager.
inline constexpr std::string_view kRun = "run";
// Followed by rules such as user=NAME, and perhaps penalty=TIME. Replies with the number of
// processes, a space, and what keeps them from being paged, if anything.
inline constexpr std::string_view kAdopt = "adopt";
inline constexpr std::string_view kRelease = "release";  // Followed by rules.
// After the reply come packets of trace lines, until the client shuts down its side. The last
// packet is kEndOfTrace.
inline constexpr std::string_view kTrace = "trace";
inline constexpr std::string_view kEndOfTrace = "# end\n";

enum class Packet : char {
  kWorking = 'w',  // Sent every kHeartbeat until the reply is ready.
  kPart = '+',     // More text follows.
  kDone = '.',
  kFailed = '!',
};

inline constexpr size_t kLargestPacket = 16384;
inline constexpr Duration kHeartbeat = std::chrono::seconds(1);

std::string EncodeRequest(const std::vector<std::string>& words);
// Empty if `packet` is no request.
std::optional<std::vector<std::string>> DecodeRequest(std::string_view packet);

// What the names of the sockets for the filesystem `device` start with.
std::string NamePrefix(dev_t device);

class AbstractAddress {
 public:
  explicit AbstractAddress(std::string_view name);
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&address_); }
  socklen_t size() const { return size_; }

 private:
  sockaddr_un address_ = {.sun_family = AF_UNIX};
  socklen_t size_;
};

std::optional<ucred> PeerOf(int socket);

// Sets the timeout for connect, send and receive. Zero means no timeout.
void SetTimeout(int socket, Duration timeout);

}  // namespace truce::control
