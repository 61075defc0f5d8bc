#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "tests/support/support.h"
#include "vmarb/user/pager/faults/registration.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

// MADV_FREE is reported like MADV_DONTNEED, and leaves the pages where they are: as they would be
// if the thread were preempted between the report and the deed.
TEST(Registration, ARangeThatMayStillBeEmptiedIsNotTaken) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  constexpr int kChildsFd = 100;
  void* memory =
      mmap(nullptr, kRunSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const Range run = Range::OfPages(reinterpret_cast<uint64_t>(memory), kRunPages);
  const pid_t child = fork();
  if (child == 0) {
    alarm(20);
    dup2(static_cast<int>(syscall(SYS_userfaultfd, 0)), kChildsFd);
    std::memset(memory, 1, kRunSize);
    raise(SIGSTOP);
    madvise(memory, kRunSize, MADV_FREE);
    pause();
  }
  waitpid(child, nullptr, WUNTRACED);
  const Fd pidfd(static_cast<int>(syscall(SYS_pidfd_open, child, 0)));
  Fd userfault(static_cast<int>(syscall(SYS_pidfd_getfd, pidfd.get(), kChildsFd, 0)));
  ASSERT_TRUE(EnableUserfault(userfault.get()));

  struct Watcher : AddressSpaceOwner {
    const ProcessView& view() const override { return process; }
    void Touched(Range /*pages*/, Touch /*touch*/) override {}
    void Changed(const MemoryEvent& event) override {
      registration->Changed(event);
      changed = true;
    }
    void LostPage() override {}

    explicit Watcher(pid_t pid) : process(pid) {}
    ProcessView process;
    std::optional<Registration> registration;
    bool changed = false;
  } watcher(child);
  EvictedPageStore store{Fd()};
  AddressSpace space(store, UserfaultFile(std::move(userfault)), UserfaultFile(Fd()), {}, false);
  space.SetOwner(&watcher);
  ASSERT_TRUE(watcher.process.OpenAddressSpace(child));
  Registration& registration = watcher.registration.emplace(watcher.process, space);
  registration.RegisterMappings();
  const Range middle = Range::OfPages(run.begin + 8 * kPageSize, 8);
  EXPECT_EQ(registration.Takeable(middle), std::vector{middle});

  kill(child, SIGCONT);
  EXPECT_TRUE(Eventually([&] {
    Allowance allowance = {.pages = kRunPages};
    space.ReadMessages();
    space.ServeFaults(allowance, {});
    return watcher.changed;
  }));
  EXPECT_TRUE(registration.Takeable(middle).empty());
  EXPECT_TRUE(Eventually([&] {
    registration.Review();
    return !registration.Takeable(middle).empty();
  }));
  kill(child, SIGKILL);
  waitpid(child, nullptr, 0);
}

}  // namespace
}  // namespace truce::test
