#include "vmarb/user/pager/events/userfault_file.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "tests/support/support.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

TEST(UserfaultFile, TellsRegisteredPagesFromOtherMappingsAndHoles) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  auto* memory = static_cast<std::byte*>(
      mmap(nullptr, 4 * kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  const auto page = [&](size_t index) {
    return reinterpret_cast<uint64_t>(memory + index * kPageSize);
  };
  memory[0] = std::byte{1};
  munmap(memory + 3 * kPageSize, kPageSize);
  {
    const UserfaultFile userfault(Fd(static_cast<int>(syscall(SYS_userfaultfd, 0))));
    ASSERT_TRUE(EnableUserfault(userfault.fd()));
    ASSERT_TRUE(userfault.Register(Range::OfPages(page(0), 2)));
    EXPECT_EQ(userfault.Registered({page(0), page(1), page(2), page(3)}),
              (std::set{page(0), page(1)}));
  }
  munmap(memory, 3 * kPageSize);
}

}  // namespace
}  // namespace truce::test
