#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "tests/support/support.h"
#include "vmarb/user/pager/faults/address_space.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

UserfaultFile EnabledUserfaultOf(pid_t process, int fd) {
  Fd userfault(static_cast<int>(syscall(SYS_pidfd_getfd, OpenPidfd(process).get(), fd, 0)));
  EXPECT_TRUE(EnableUserfault(userfault.get()));
  return UserfaultFile(std::move(userfault));
}

TEST(Fork, WaitsForPagesInTransitAndGivesThemToTheChild) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  constexpr int kUserfaultFd = 100;
  constexpr int kGateFd = 101;
  const auto* memory = static_cast<const char*>(
      mmap(nullptr, 2 * kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  const Range page = Range::OfPages(reinterpret_cast<uint64_t>(memory), 1);
  const pid_t parent = fork();
  if (parent == 0) {
    alarm(20);
    for (const int fd : {kUserfaultFd, kGateFd}) {
      dup2(static_cast<int>(syscall(SYS_userfaultfd, 0)), fd);
    }
    raise(SIGSTOP);
    if (fork() == 0) _exit(memory[0]);
    int status = 0;
    wait(&status);
    _exit(WEXITSTATUS(status));
  }
  waitpid(parent, nullptr, WUNTRACED);
  EvictedPageStore store{Fd()};
  AddressSpace space(store, EnabledUserfaultOf(parent, kUserfaultFd),
                     EnabledUserfaultOf(parent, kGateFd), {}, false);
  EXPECT_TRUE(space.Register(page));
  EXPECT_TRUE(space.fork_gate().Install(Range::OfPages(page.end, 1)));
  RangeSet in_transit;
  in_transit.Insert(page, {});

  kill(parent, SIGCONT);
  int status = 0;
  const auto has_exited = [&] {
    Allowance allowance;
    space.ReadMessages();
    space.ServeFaults(allowance, in_transit);
    if (space.forks_may_pass()) space.fork_gate().PassFork();
    return waitpid(parent, &status, WNOHANG) == parent;
  };
  ASSERT_TRUE(Eventually([&] { return has_exited() || space.has_unapplied_events(); }));
  ASSERT_FALSE(Eventually(has_exited, std::chrono::milliseconds(300)));
  PageBuffer arrived = PageBuffer::Allocate(1);
  *arrived.page(0) = std::byte{42};
  space.Record(page, store.Accept(std::move(arrived), {}));
  in_transit.clear();
  ASSERT_TRUE(Eventually(has_exited));
  EXPECT_EQ(WEXITSTATUS(status), 42);
}

}  // namespace
}  // namespace truce::test
