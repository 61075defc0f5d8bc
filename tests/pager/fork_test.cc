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

struct SlowOwner : AddressSpaceOwner {
  explicit SlowOwner(pid_t pid) : process(pid) {}
  const ProcessView& view() const override { return process; }
  bool has_pages_in_transit() const override { return in_transit; }
  void Touched(Range /*pages*/, Touch /*touch*/) override {}
  void Changed(const MemoryEvent& /*event*/) override {}
  void LostPage() override {}

  ProcessView process;
  bool in_transit = true;
};

TEST(Fork, DoesNotReturnWhilePagesAreInTransit) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  constexpr int kParentsFd = 100;
  void* page = mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const pid_t parent = fork();
  if (parent == 0) {
    alarm(20);
    dup2(static_cast<int>(syscall(SYS_userfaultfd, 0)), kParentsFd);
    raise(SIGSTOP);
    _exit(fork() < 0 ? 1 : 0);
  }
  waitpid(parent, nullptr, WUNTRACED);
  const Fd pidfd(static_cast<int>(syscall(SYS_pidfd_open, parent, 0)));
  Fd userfault(static_cast<int>(syscall(SYS_pidfd_getfd, pidfd.get(), kParentsFd, 0)));
  EXPECT_TRUE(EnableUserfault(userfault.get()));
  SlowOwner owner(parent);
  EvictedPageStore store{Fd()};
  AddressSpace space(store, UserfaultFile(std::move(userfault)), {}, false);
  space.SetOwner(&owner);
  EXPECT_TRUE(space.Register(Range::OfPages(reinterpret_cast<uint64_t>(page), 1)));

  kill(parent, SIGCONT);
  const auto has_exited = [&] {
    space.ReadMessages();
    return waitpid(parent, nullptr, WNOHANG) == parent;
  };
  ASSERT_FALSE(Eventually(has_exited, std::chrono::milliseconds(300)));
  owner.in_transit = false;
  EXPECT_TRUE(Eventually(has_exited));
}

}  // namespace
}  // namespace truce::test
