#include <poll.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <thread>

#include "tests/support/support.h"
#include "vmarb/user/pager/faults/address_space.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

TEST(Faults, TakeAScarceAllowanceInTheOrderInWhichTheyCame) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  constexpr uint64_t kSize = 4 * kRunSize;
  auto* memory = static_cast<char*>(
      mmap(nullptr, kSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  std::array<std::atomic<bool>, 2> served = {false, false};
  std::vector<std::jthread> threads;  // The end of the space lets them go on.
  Fd userfault(static_cast<int>(syscall(SYS_userfaultfd, O_NONBLOCK)));
  ASSERT_TRUE(EnableUserfault(userfault.get()));
  EvictedPageStore store{Fd()};
  AddressSpace space(store, UserfaultFile(std::move(userfault)), UserfaultFile(Fd()), {}, false);
  const auto begin = reinterpret_cast<uint64_t>(memory);
  ASSERT_TRUE(space.Register({begin, begin + kSize}));

  for (const int i : {0, 1}) {
    threads.emplace_back([&, i] { served[i] = memory[i == 0 ? kSize - 1 : 0] == 0; });
    pollfd fault = {space.userfault().fd(), POLLIN};
    ASSERT_EQ(poll(&fault, 1, 20'000), 1);
    space.ReadMessages();
  }
  Allowance allowance = {.pages = 1};
  space.ServeFaults(allowance, {});
  EXPECT_TRUE(Eventually([&] { return served[0] || served[1]; }));
  EXPECT_FALSE(served[1]);
}

}  // namespace
}  // namespace truce::test
