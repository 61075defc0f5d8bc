// What cannot be done gets one clear line and a failing status, and leaves nothing behind.

#include <sys/file.h>
#include <unistd.h>

#include <csignal>

#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

class MountErrors : public testing::Test {
 protected:
  void TearDown() override {
    EXPECT_EQ(MountsBelow(dir_.path()), 0);
    EXPECT_FALSE(AnyProcessMentions(dir_.path()));
    EXPECT_FALSE(fs::exists(dir_ / "volume"));
  }

  // Over a volume that does not exist yet, and must not afterwards.
  ProcessResult MountWith(Argv options) const {
    options.insert(options.begin(),
                   {"mount", "rocksdb:" + (dir_ / "volume").string(), mountpoint_});
    return Truce(options);
  }

  TempDir dir_;
  std::string store_ = dir_.MakeDir("store");
  std::string mountpoint_ = dir_.MakeDir("mnt");
};

TEST_F(MountErrors, BadValues) {
  EXPECT_TRUE(Refused(MountWith({"--memory", "lots"}), R"(memory: "lots" is not a size)"));
  EXPECT_TRUE(Refused(MountWith({"--memory", ""}), "is not a size"));
  EXPECT_TRUE(Refused(MountWith({"--penalty", "soon"}), R"(penalty: "soon" is not a time)"));
  EXPECT_TRUE(Refused(MountWith({"--memory", "1M"}), "too small to work; give at least 16 MiB"));
  EXPECT_TRUE(Refused(MountWith({"--memory", "64M", "--fixed-cache", "64M"}), "between 4 MiB and"));
  EXPECT_TRUE(Refused(MountWith({"--group", "no-such-group"}), "there is no group"));
  EXPECT_TRUE(Refused(MountWith({"--compression", "zip"}), "zip"));
}

TEST_F(MountErrors, BadPaths) {
  WriteFile(dir_ / "file", "");
  EXPECT_TRUE(Refused(Truce({"mount", dir_ / "no\nne", mountpoint_}), "no\\x0ane: No such file"));
  EXPECT_TRUE(Refused(Truce({"mount", dir_ / "file", mountpoint_}), "is not a directory"));
  EXPECT_TRUE(Refused(Truce({"mount", store_, dir_ / "none"}), "cannot use the mountpoint"));
  EXPECT_TRUE(Refused(Truce({"mount", store_, dir_ / "file"}), "is not a directory"));
  EXPECT_TRUE(Refused(Truce({"mount", "", mountpoint_}), "is empty"));
  EXPECT_TRUE(Refused(Truce({"mount", "rocksdb:" + store_, store_}), "overlap"));
  EXPECT_TRUE(Refused(Truce({"mount", dir_.path(), mountpoint_}), "overlap"));
}

TEST_F(MountErrors, SwapOrLogOnTheMountItself) {
  fs::create_symlink(mountpoint_, dir_ / "link");
  for (const fs::path& place : {fs::path(mountpoint_), dir_ / "link/below"}) {
    EXPECT_TRUE(Refused(MountWith({"--swap-dir", place}), "on the mount itself"));
    EXPECT_TRUE(Refused(MountWith({"--log-file", place / "log"}), "on the mount itself"));
  }
}

TEST_F(MountErrors, SwapThatIsMissingOrInRamOrOnAnotherTruceMount) {
  TRUCE_NEEDS_FUSE();
  EXPECT_TRUE(Refused(MountWith({"--swap-dir", dir_ / "none"}), "No such file"));
  EXPECT_TRUE(Refused(MountWith({"--swap-dir", "/dev/shm"}), "is held in RAM"));
  const TestMount other;
  EXPECT_TRUE(Refused(MountWith({"--swap-dir", other.path()}), "lies on the Truce mount"));
}

TEST_F(MountErrors, WhatOnlyTheDaemonFindsOutReachesTheUser) {
  TRUCE_NEEDS_FUSE();
  EXPECT_TRUE(Refused(MountWith({"-o", "noexec,nonsense"}), "nonsense"));
  EXPECT_TRUE(Refused(MountWith({"-o", "nonsense", "--foreground"}), "nonsense"));
  EXPECT_TRUE(Refused(MountWith({"--log-file", dir_ / "none/log"}), "cannot open the log file"));
  EXPECT_TRUE(Refused(MountWith({"--log-level", "loud"}), "is not a log level"));
}

TEST_F(MountErrors, ABusyMountpointOrStore) {
  TRUCE_NEEDS_FUSE();
  for (const StoreType type : {StoreType::kDirectory, StoreType::kRocksDb}) {
    const TestMount mount(type);
    WriteFile(mount / "file", "kept");
    EXPECT_TRUE(Refused(Truce({"mount", store_, mount.path()}), "is already mounted there"));
    EXPECT_TRUE(Refused(Truce({"mount", mount.store(), mountpoint_}), "is in use by the mount"));
    EXPECT_EQ(ReadFile(mount / "file"), "kept");
  }
}

TEST_F(MountErrors, ASignalEndsTheWaitForALockedStore) {
  TRUCE_NEEDS_FUSE();
  const Fd lock(open(store_.c_str(), O_RDONLY | O_CLOEXEC));
  ASSERT_EQ(flock(lock.get(), LOCK_EX), 0);
  Subprocess mount({BuiltProgram("truce"), "mount", store_, mountpoint_, "--foreground"});
  const std::string list = fmt::format("ls -l /proc/{}/fd", mount.pid());
  ASSERT_TRUE(Eventually([&] { return Shell(list).out.find("signalfd") != std::string::npos; }));
  mount.Signal(SIGINT);
  EXPECT_TRUE(Refused(mount.Finish(kPatience), "is in use by another process"));
}

TEST_F(MountErrors, NoFuse) {
  TRUCE_NEEDS_ROOT();
  EXPECT_TRUE(Refused(Contained(dir_, "mount -t tmpfs none /dev; ./truce mount rocksdb:volume mnt"),
                      "FUSE is not available"));
}

TEST_F(MountErrors, MissingPrivilege) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  // Root has the device, but may not mount.
  EXPECT_TRUE(Refused(Contained(dir_, "setpriv --bounding-set -sys_admin ./truce mount store mnt"),
                      "not permitted"));
  // The device or the mountpoint is not this user's.
  EXPECT_TRUE(Refused(
      RunProcess({PublicTruce(dir_), "mount", store_, mountpoint_}, kPatience, AsUser(kNobody)),
      "access"));
}

TEST(ControlErrors, APathThatIsNoMount) {
  for (const char* command : {"status", "sync", "unmount"}) {
    EXPECT_TRUE(Refused(Truce({command, "/usr"}), R"("/usr" is not a Truce mount)"));
  }
}

TEST(ControlErrors, BadSettingsChangeNothing) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  EXPECT_TRUE(Refused(Truce({"set", mount.path(), "penalty=1m", "memory=1M"}), "too small"));
  EXPECT_TRUE(Refused(Truce({"set", mount.path(), "colour=red"}), "colour: no such setting"));
  EXPECT_EQ(mount.Stat("/penalty_seconds"), 1200);
}

TEST(ControlErrors, AStoppedDaemonHangsNoCommand) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  kill(mount.pid(), SIGSTOP);
  Subprocess status({BuiltProgram("truce"), "status", mount / "below/."});
  Subprocess unmount({BuiltProgram("truce"), "unmount", mount.path()});
  EXPECT_TRUE(Refused(Truce({"mount", mount.store(), mount.path()}), "is already mounted there"));
  EXPECT_TRUE(Refused(status.Finish(kPatience), "is it stopped?"));
  EXPECT_TRUE(Refused(unmount.Finish(kPatience), "is it stopped?"));
  // A request whose client has given up is dropped.
  kill(mount.pid(), SIGCONT);
  EXPECT_OK(mount.client().Sync());
  WriteFile(mount / "file", "still mounted");
  EXPECT_EQ(MountsBelow(mount.path()), 1);
}

TEST(ControlErrors, OtherUsersGetWhatTheirGroupAllows) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  constexpr gid_t kGroup = 60003;
  const TestMount mount(StoreType::kDirectory, {"--group", std::to_string(kGroup)});
  const auto run = [&](Argv argv, gid_t group) {
    argv.insert(argv.begin(), PublicTruce(mount.scratch()));
    return RunProcess(argv, kPatience, AsUser(kNobody, {kNobody, group}));
  };
  EXPECT_TRUE(Refused(run({"status", mount.path()}, kNobody), "permission denied"));
  EXPECT_TRUE(Refused(run({"set", mount.path(), "penalty=0"}, kGroup), "permission denied"));
  EXPECT_TRUE(Refused(run({"sync", mount.path()}, kGroup), "permission denied"));
  EXPECT_TRUE(Refused(run({"unmount", mount.path()}, kGroup), "permission denied"));

  const Subprocess roots(mount.Managed({"sleep", "100"}));
  ASSERT_TRUE(Eventually([&] { return Truce({"status", mount.path()}).out.ends_with("sleep\n"); }));
  const ProcessResult status = run({"status", mount.path(), "--json"}, kGroup);
  EXPECT_NE(status.out.find(R"("processes": [])"), std::string::npos) << status;
}

TEST(Fsck, SpellsOutEveryControlCharacterInAName) {
  TRUCE_NEEDS_FUSE();
  TestMount mount(StoreType::kRocksDb);
  WriteFile(mount / "a\n\x9b\u0085", RandomBytes(KiB(64), 1));
  mount.Unmount();
  WriteFile(mount.store_path() / "data", RandomBytes(KiB(64), 2));
  const ProcessResult result = Truce({"fsck", mount.store()});
  EXPECT_TRUE(result.out.starts_with(R"(/a\n\x9b\u0085: data is damaged)")) << result;
}

}  // namespace
}  // namespace truce::test
