// The agent's connection to its job's pager.

#pragma once

#include <sys/types.h>
#include <sys/un.h>

#include <array>

#include "vmarb/user/agent/system_call.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// kPagerVariable, kept apart from the environment, which the program may change.
struct PagerAddress {
  // False if `text` is not of that form.
  bool Parse(const char* text);

  uid_t user = 0;
  pid_t maker = 0;
  sockaddr_un socket{};
  unsigned socket_size = 0;
  std::array<char, kTokenLength> token{};
};

struct Request {
  PagerMessage message;
  std::array<Descriptor, 2> fds;
};

class PagerLink {
 public:
  // 0, or minus the errno. ECONNREFUSED means that the pager is gone.
  long Connect(const PagerAddress& address);

  // A failure shows at the next Receive.
  void Send(AgentMessage message, const Descriptor& fd = Descriptor()) const;
  // Waits for a request. False once the pager has hung up.
  bool Receive(Request& request) const;

  int fd() const { return socket_.get(); }
  int Release() { return socket_.Release(); }

 private:
  Descriptor socket_;
};

}  // namespace truce::agent
