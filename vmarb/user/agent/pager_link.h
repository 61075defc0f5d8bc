// The agent's connection to its job's pager.

#pragma once

#include <sys/types.h>
#include <sys/un.h>

#include <array>
#include <span>

#include "vmarb/user/agent/system_call.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// The parsed value of kPagerVariable. We keep a copy, as the program may change its environment.
struct PagerAddress {
  // False if `text` is not of that form.
  bool Parse(const char* text);

  uid_t user = 0;
  pid_t maker = 0;
  pid_t pager = 0;
  uint64_t seccomp_filters = 0;
  sockaddr_un socket{};
  unsigned socket_size = 0;
  std::array<char, kTokenLength> token{};
};

struct Request {
  PagerMessage message;
  std::array<Descriptor, 3> fds;
};

class PagerLink {
 public:
  // 0, or minus the errno. A failure does not mean that the pager is gone: its socket is also out
  // of reach from another network namespace.
  long Connect(const PagerAddress& address) { return Open(address, false); }
  // The same for the socket that takes announcements. It never waits.
  long ConnectToAnnounce(const PagerAddress& address) { return Open(address, true); }
  // True if we share the pager's PID namespace, so that the pid in its address is valid here.
  bool same_pid_namespace() const { return same_pid_namespace_; }

  // A failure shows at the next Receive.
  void Send(AgentMessage message, std::span<const int> fds = {}) const;
  // Waits for a request. False once the pager has hung up.
  bool Receive(Request& request) const;

  int fd() const { return socket_.get(); }
  int Release() { return socket_.Release(); }

 private:
  long Open(const PagerAddress& address, bool announcing);

  Descriptor socket_;
  bool same_pid_namespace_ = false;
};

}  // namespace truce::agent
