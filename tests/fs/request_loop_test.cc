// The request loop by itself, on a pipe that stands in for the kernel.

#include "fs/request_loop.h"

#include <fuse_lowlevel.h>
#include <sched.h>

#include <future>

#include "base/clock.h"
#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

// This thread keeps the only processor while the timer of the loop's standby runs out.
void StopALoopJustAfterItsTick(fuse_session* session) {
  cpu_set_t here{};
  CPU_SET(sched_getcpu(), &here);
  ASSERT_WORKS(sched_setaffinity(0, sizeof(here), &here));
  std::optional<RequestLoop> loop;
  std::jthread([&] {
    const sched_param none{};
    EXPECT_WORKS(sched_setscheduler(0, SCHED_BATCH, &none));
    loop.emplace(session, KiB(128), nullptr);
  }).join();
  std::this_thread::sleep_for(std::chrono::milliseconds(1));
  const Instant end = SystemClock().Now() + std::chrono::microseconds(1500);
  while (SystemClock().Now() < end) continue;
}

TEST(RequestLoop, StopsThoughItsStandbyHasJustTimedOut) {
  std::string program = "test";
  char* argv = program.data();
  fuse_args arguments = FUSE_ARGS_INIT(1, &argv);
  const fuse_lowlevel_ops operations{};
  fuse_session* session = fuse_session_new(&arguments, &operations, sizeof(operations), nullptr);
  fuse_opt_free_args(&arguments);
  std::array<int, 2> ends{};
  ASSERT_WORKS(pipe2(ends.data(), O_CLOEXEC));
  const Fd kernel(ends[1]);
  const fuse_custom_io io{.writev = [](int, iovec*, int, void*) -> ssize_t { return -1; },
                          .read = [](int, void*, size_t, void*) -> ssize_t { return -1; }};
  ASSERT_EQ(fuse_session_custom_io(session, &io, ends[0]), 0);

  for (int round = 0; round < 100; ++round) {
    const auto stopped = std::async(std::launch::async, StopALoopJustAfterItsTick, session);
    ASSERT_EQ(stopped.wait_for(kPatience), std::future_status::ready) << "round " << round;
  }
  fuse_session_destroy(session);
}

}  // namespace
}  // namespace truce::test
