// Agents that lie to their pager.

#include <sys/socket.h>

#include "tests/support/support.h"
#include "vmarb/user/pager/agent_acceptor.h"
#include "vmarb/user/pager/process/agent_link.h"
#include "vmarb/user/protocol/packet.h"

namespace truce::test {
namespace {

std::pair<Fd, Fd> AgentSockets() {
  std::array<int, 2> ends{};
  EXPECT_EQ(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()), 0);
  return {Fd(ends[0]), Fd(ends[1])};
}

TEST(UntrustedAgent, IsDroppedForAnAnswerOutOfTurnOrPagesThatNeverCame) {
  for (const auto kind : {AgentMessage::Kind::kTaken, AgentMessage::Kind::kReady}) {
    auto [agents, pagers] = AgentSockets();
    AgentLink link(std::move(pagers));
    ASSERT_TRUE(link.Attach(-1, {}));
    SendMessage(agents.get(), AgentMessage{.kind = AgentMessage::Kind::kAttached});
    ASSERT_TRUE(link.Receive());
    ASSERT_TRUE(link.Take(std::array{Range::OfPages(kRunSize, 2)}, {}));
    SendMessage(agents.get(), AgentMessage{.kind = kind, .fates = {PageFate::kMoved}});
    EXPECT_FALSE(link.Receive());
    EXPECT_FALSE(link.open());
  }
}

TEST(UntrustedAgent, IsNotAdmittedWithoutTheJobsToken) {
  Fd listener(socket(AF_UNIX, SOCK_SEQPACKET, 0));
  sockaddr_storage address = {.ss_family = AF_UNIX};
  auto* name = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof(address);
  ASSERT_EQ(bind(listener.get(), name, sizeof(sa_family_t)), 0);  // The kernel picks a name.
  ASSERT_EQ(listen(listener.get(), 4) + getsockname(listener.get(), name, &size), 0);
  AgentAcceptor acceptor(std::move(listener), std::string(kTokenLength, 't'));
  for (const char last : {'x', 't'}) {
    const Fd agent(socket(AF_UNIX, SOCK_SEQPACKET, 0));
    ASSERT_EQ(connect(agent.get(), name, size), 0);
    AgentMessage hello = {.kind = AgentMessage::Kind::kHello};
    hello.token.fill('t');
    hello.token.back() = last;
    SendMessage(agent.get(), hello);
    EXPECT_EQ(acceptor.Admit().size(), last == 't' ? 1 : 0);
  }
}

}  // namespace
}  // namespace truce::test
