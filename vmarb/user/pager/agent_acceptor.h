// Accepts agents' connections. Anyone can connect to an abstract socket, so a peer must present the
// job's token.

#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/fd.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

struct Arrival {
  pid_t pid = 0;
  Fd socket;
  AgentMessage hello;
};

class AgentAcceptor {
 public:
  // How many connections of one other user may wait without having said hello.
  static constexpr size_t kMostStrangers = 64;

  AgentAcceptor(Fd listener, std::string token);

  // When one of these is readable, call Admit.
  std::vector<int> fds() const;
  std::vector<Arrival> Admit();

 private:
  struct Connection {
    pid_t pid = 0;
    uid_t user = 0;
    Fd socket;
  };

  // False if no connection is waiting.
  bool Accept();
  bool IsWelcome(const AgentMessage& hello) const;

  Fd listener_;
  std::string token_;
  std::vector<Connection> waiting_;
};

}  // namespace truce
