// How the pager finds pages that moved although the kernel said that they did not.

#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "tests/support/support.h"
#include "vmarb/user/pager/events/userfault_file.h"
#include "vmarb/user/pager/process/agent_link.h"
#include "vmarb/user/pager/process/process_view.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

TEST(UnreportedMove, IsKnownByWhatReachedTheStagingArea) {
  std::array<int, 2> ends{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends.data()), 0);
  const Fd agent(ends[0]);
  AgentLink link{Fd(ends[1])};
  ASSERT_TRUE(link.Attach(-1, {}));
  PagerMessage request;
  const Fd pipe = ReceiveMessage(agent.get(), request).fd;
  SendMessage(agent.get(), AgentMessage{.kind = AgentMessage::Kind::kAttached});
  ASSERT_TRUE(link.Receive());

  ASSERT_TRUE(link.Take(std::array{Range::OfPages(kRunSize, 3)}, {}));
  std::string staging(3 * kPageSize, 0);
  staging[2 * kPageSize - 1] = 1;
  ASSERT_EQ(write(pipe.get(), staging.data(), staging.size()), std::ssize(staging));
  SendMessage(agent.get(),
              AgentMessage{.kind = AgentMessage::Kind::kTaken,
                           .fates = {PageFate::kMoved, PageFate::kLeft, PageFate::kLeft}});
  const std::vector pieces = link.Receive().value_or(AgentAnswer()).pieces;
  ASSERT_EQ(pieces.size(), 2);
  EXPECT_EQ(pieces[0].range, Range::OfPages(kRunSize, 2));
  EXPECT_TRUE(pieces[0].moved);
  EXPECT_EQ(pieces[1].first, 2);
  EXPECT_FALSE(pieces[1].moved);

  // So pages that are left there must be cleared before the next request.
  ReceiveMessage(agent.get(), request);
  EXPECT_FALSE(link.Take(std::array{Range::OfPages(2 * kRunSize, 3)}, {}));
  ReceiveMessage(agent.get(), request);
  EXPECT_EQ(request.kind, PagerMessage::Kind::kClear);
}

TEST(UnreportedMove, OfZerosIsKnownByTheHoleThatItLeft) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  auto* memory = static_cast<volatile char*>(
      mmap(nullptr, 3 * kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  memory[0] = 0;
  ASSERT_EQ(memory[2 * kPageSize], 0);
  const UserfaultFile userfault(Fd(static_cast<int>(syscall(SYS_userfaultfd, 0))));
  ASSERT_TRUE(EnableUserfault(userfault.fd()));
  ProcessView view(getpid());
  ASSERT_TRUE(view.OpenAddressSpace(getpid()));

  const Range all = Range::OfPages(reinterpret_cast<uint64_t>(memory), 3);
  EXPECT_TRUE(view.Holes(all).empty()) << "it is not registered yet";
  ASSERT_TRUE(userfault.Register(all));
  EXPECT_EQ(view.Holes(all), std::vector{Range::OfPages(all.begin + kPageSize, 1)});
}

}  // namespace
}  // namespace truce::test
