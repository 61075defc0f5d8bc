// What the daemon does on kernels other than this one: see other_kernel.cc.

#include <sys/mount.h>

#include <csignal>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

class OtherKernel : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    const SpawnOptions preloaded{
        .environment = {"LD_PRELOAD=" TRUCE_OTHER_KERNEL, "ASAN_OPTIONS=verify_asan_link_order=0"}};
    mount_.emplace(GetParam(), Argv{"--memory", "32M"}, preloaded);
  }

  std::optional<TestMount> mount_;
};
TRUCE_ON_BOTH_STORES(OtherKernel);

TEST_P(OtherKernel, DroppingIdleNamesSparesMountPointsInEveryNamespace) {
  TRUCE_NEEDS_ROOT();
  WriteFile(mount_->scratch() / "outside", "bound");
  for (const std::string name : {"covered", "idle"}) WriteFile(*mount_ / name, "underneath");
  ASSERT_OK(Truce({"sync", mount_->path()}));
  const int64_t misses = mount_->Stat("/file/misses");
  const ProcessResult result = Shell(R"(
    unshare --mount bash -ec '
      mount --bind ../outside covered
      mkdir many; (cd many; seq 5000 | xargs touch)
      sleep 1.5
      ls -l many >/dev/null
      cat covered idle')",
                                     {.directory = mount_->path()});
  EXPECT_OK(result);
  EXPECT_EQ(result.out, "boundunderneath");
  EXPECT_GT(mount_->Stat("/file/misses"), misses) << "no name was dropped";
}

TEST_P(OtherKernel, SyncfsMakesEverythingDurable) {
  WriteFile(*mount_ / "f", "text");
  ASSERT_WORKS(fsync(OpenFile(mount_->path(), O_RDONLY).get()));
  mount_->Kill(SIGKILL);
  mount_->Mount();
  EXPECT_EQ(ReadFile(*mount_ / "f"), "text");
}

}  // namespace
}  // namespace truce::test
