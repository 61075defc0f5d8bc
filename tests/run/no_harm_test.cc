// A program is either paged correctly or left alone, and status says which.

#include <nlohmann/json.hpp>

#include "tests/run/managed.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

class NoHarm : public Managed {
 protected:
  void ExpectLeftAlone(const std::string& scenario, const std::string& reason) {
    const auto guest = Start(Squeezed(Guest(scenario)));
    EXPECT_TRUE(Eventually([&] {
      const nlohmann::json status = StatusOf(guest->pid());
      return status.value("backend", "user") != "user" &&
             status["reason"].dump().find(reason) != std::string::npos;
    })) << mount().Status();
    ExpectOk(*guest);
  }
};

TEST_F(NoHarm, AProgramThatIsNeverPagedIsCountedAndHasNoExtraThread) {
  const auto guest = Start(Run({}, Guest("stay-alone")));
  EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/resident_bytes") > MiB(32).count(); }));
  EXPECT_EQ(StatusOf(guest->pid())["backend"], "user");
  ExpectOk(*guest);
}

TEST_F(NoHarm, ASandboxedProcessIsHandedToTheDaemon) {
  ExpectLeftAlone("hold-in-sandbox", "seccomp");
}

TEST_F(NoHarm, SoIsOneThatForksWithoutLibcBesideOtherThreads) {
  ExpectLeftAlone("hold-after-threaded-fork-without-libc", "without libc");
}

TEST_F(NoHarm, AProgramWithoutTheAgentIsNotMistakenForTheOneBeforeItsExec) {
  const auto guest = Start(Squeezed(
      {"sh", "-c", "sleep 0.2; LD_PRELOAD= exec \"$0\" stay-alone", BuiltProgram("truce-guest")}));
  EXPECT_TRUE(
      Eventually([&] { return StatusOf(guest->pid()).value("backend", "user") != "user"; }));
  ExpectOk(*guest);
}

TEST_F(NoHarm, AChildThatIsLinkedWithMuslRuns) {
  TRUCE_NEEDS_PROGRAM("musl-gcc");
  const SpawnOptions in_scratch = {.directory = mount().scratch().path()};
  WriteFile(mount().scratch() / "grow.c", R"(
    #include <stdio.h>
    #include <stdlib.h>
    #include <unistd.h>
    int main(void) { return !realloc(malloc(1 << 20), 8 << 20) || setuid(getuid()) || puts("ok") < 0; }
  )");
  ASSERT_OK(Shell("musl-gcc grow.c -o grow", in_scratch));
  const ProcessResult result =
      RunProcess(Run({}, {"sh", "-c", "./grow; exit"}), kPatience, in_scratch);
  EXPECT_OK(result);
  EXPECT_EQ(result.out + result.err, "ok\n");
}

TEST_F(NoHarm, PagesThatAForkSharesCountOnce) {
  Mount({"--memory", "256M"});
  const auto guest = Start(Run({}, Guest("hold-with-child")));
  EXPECT_TRUE(Eventually([&] {
    const nlohmann::json status = mount().Status();
    const Bytes resident(status["vm"]["resident_bytes"].get<int64_t>());
    return status["processes"].size() == 2 && resident > MiB(32) && resident < MiB(44);
  })) << mount().Status();
  ExpectOk(*guest);
}

TEST_F(NoHarm, ADebuggerCanDumpAllOfAHeapThatWasPagedOut) {
  TRUCE_NEEDS_PROGRAM("gdb");
  const auto guest = Start(Squeezed(Guest("hold-with-hole")));
  const std::string dump = mount().scratch() / "heap";
  // The dump is tried until the pager has noticed the debugger, and brought everything back.
  const ProcessResult gdb = RunProcess(
      {"gdb", "-nx", "-batch", "-p", std::to_string(guest->pid()), "-ex",
       fmt::format("shell timeout 30 sh -c 'until dd if=/proc/{}/mem of={} bs=4096 count=8192 "
                   "skip=$(({} / 4096)) 2>/dev/null; do sleep 0.1; done'",
                   guest->pid(), dump, guest->ErrorOutput()),
       "-ex", fmt::format("dump memory {0} {1} {1}+(32<<20)", dump, guest->ErrorOutput())},
      2 * kPatience);
  ASSERT_OK(gdb);
  const std::string heap = ReadFile(dump);
  ASSERT_EQ(heap.size(), 32 << 20);
  for (uint32_t page = 0; page < 8192; ++page) {
    ASSERT_EQ(*reinterpret_cast<const uint32_t*>(&heap[page * 4096]), page == 1 ? 0 : page + 1);
  }
  // It is paged again afterwards.
  EXPECT_TRUE(Eventually([&] { return ProcessMemory(guest->pid(), "RssAnon") < MiB(12); }));
  ExpectOk(*guest);
}

}  // namespace
}  // namespace truce::test
