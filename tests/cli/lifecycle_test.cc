// A mount from its start to each of its ends.

#include <sys/mount.h>
#include <unistd.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "base/unmount.h"
#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

class Lifecycle : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    mount_.emplace(GetParam());
    WriteFile(*mount_ / "file", data_);
  }

  void ExpectDataAfterMountingAgain() {
    mount_->Mount();
    EXPECT_EQ(MountsBelow(mount_->path()), 1);
    EXPECT_TRUE(ReadFile(*mount_ / "file") == data_);
  }

  const std::string data_ = RandomBytes(MiB(5), 1);
  std::optional<TestMount> mount_;
};

TEST_P(Lifecycle, UnmountReturnsOnceTheDaemonIsDone) {
  EXPECT_OK(Truce({"unmount", mount_->path()}));
  EXPECT_EQ(MountsBelow(mount_->path()), 0);
  EXPECT_OK(mount_->Kill(SIGKILL));
  ExpectDataAfterMountingAgain();
}

TEST_P(Lifecycle, SigtermLosesNothingThoughAFileIsOpen) {
  const Fd held(open((*mount_ / "file").c_str(), O_RDWR | O_CLOEXEC));
  EXPECT_OK(mount_->Kill(SIGTERM));
  EXPECT_EQ(MountsBelow(mount_->path()), 0);
  ExpectDataAfterMountingAgain();
}

TEST_P(Lifecycle, AMountStraightAfterAPlainUmountWaitsForTheOldDaemon) {
  kill(mount_->pid(), SIGHUP);  // Which is ignored.
  ASSERT_OK(Unmount(mount_->path(), Unmounting::kUnlessBusy));
  const TestMount next(mount_->store(), {});
  EXPECT_TRUE(ReadFile(next / "file") == data_);
  EXPECT_OK(mount_->AwaitExit());
}

TEST_P(Lifecycle, WhatSyncWroteSurvivesAKillAndMountingOverTheDeadMountWorks) {
  EXPECT_OK(Truce({"sync", mount_->path()}));
  EXPECT_EQ(mount_->Stat("/file/dirty_bytes"), 0);
  mount_->Kill(SIGKILL);
  EXPECT_TRUE(Refused(Truce({"status", mount_->path()}), "is gone; mount it again"));
  ExpectDataAfterMountingAgain();
}

TEST_P(Lifecycle, AMountInUseStaysUnlessForced) {
  const Fd held(open((*mount_ / "file").c_str(), O_RDONLY | O_CLOEXEC));
  EXPECT_TRUE(Refused(Truce({"unmount", mount_->path()}), "it is busy"));
  EXPECT_TRUE(Refused(Truce({"unmount", *mount_ / "file"}), "is not a mountpoint"));
  EXPECT_TRUE(ReadFile(*mount_ / "file") == data_);
  EXPECT_OK(Truce({"unmount", "--force", mount_->path()}));
  EXPECT_OK(mount_->AwaitExit());
  ExpectDataAfterMountingAgain();
}

INSTANTIATE_TEST_SUITE_P(Stores, Lifecycle, BothStores(), testing::PrintToStringParamName());

TEST(Unmount, RemovesADeadMountAndSaysSo) {
  TRUCE_NEEDS_FUSE();
  TestMount mount;
  mount.Kill(SIGKILL);
  const ProcessResult result = Truce({"unmount", mount.path().string() + "/"});
  EXPECT_OK(result);
  EXPECT_NE(result.err.find("removed the dead mount"), std::string::npos) << result;
  EXPECT_EQ(MountsBelow(mount.path()), 0);
}

TEST(Unmount, OfABindMountLeavesTheOriginal) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TestMount original;
  const fs::path copy = original.scratch().MakeDir("copy");
  ASSERT_EQ(mount(original.path().c_str(), copy.c_str(), nullptr, MS_BIND, nullptr), 0);
  EXPECT_OK(Truce({"unmount", copy}));
  EXPECT_EQ(MountsBelow(copy), 0);
  EXPECT_OK(Truce({"status", original.path()}));
}

TEST(Unmount, FollowsAMountpointThatWasRenamed) {
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  ASSERT_OK(Truce({"mount", dir.MakeDir("store"), dir.MakeDir("old/mnt")}));
  fs::rename(dir / "old", dir / "new");
  EXPECT_OK(Truce({"unmount", dir / "new/mnt"}));
  EXPECT_EQ(MountsBelow(dir.path()), 0);
}

TEST(Unmount, FailsAndKeepsTheDataWhileTheStoreIsFull) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  const fs::path store = dir.MakeDir("store");
  ASSERT_EQ(mount("none", store.c_str(), "tmpfs", 0, "size=8M"), 0);
  TestMount mount(store, {});
  const std::string data = RandomBytes(MiB(1), 1);
  Fd file(open((mount / "file").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
  ASSERT_OK(Shell("fallocate -l 8M filler", {.directory = store}));
  // The error may come here already, and then nothing was promised.
  const ssize_t accepted = std::max<ssize_t>(write(file.get(), data.data(), data.size()), 0);
  file.Reset();
  if (accepted > 0) {
    EXPECT_TRUE(Refused(Truce({"sync", mount.path()}), "No space left"));
    EXPECT_TRUE(Refused(Truce({"unmount", mount.path()}), "stays mounted"));
  }
  fs::remove(store / "filler");
  mount.Unmount();
  EXPECT_TRUE(ReadFile(store / "file") == data.substr(0, accepted));
}

TEST(Unmount, ATestMountReportsADaemonThatThenEndsBadly) {
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  WriteFile(dir / "truce", "#!/bin/sh\n" + ShellQuote(BuiltProgram("truce")) + " \"$@\"\nexit 3\n");
  std::filesystem::permissions(dir / "truce", std::filesystem::perms::owner_all);
  absl::StatusOr<ChildMount> mount =
      ChildMount::Start(dir / "truce", dir.MakeDir("store"), dir / "mnt", {}, {});
  ASSERT_OK(mount.status());
  EXPECT_THAT(std::string(MessageOf(mount->Stop())), HasSubstr("ended with status 3"));
}

TEST(Background, WorksThroughRelativePathsSpacesAndLinksAndLetsGoOfItsCaller) {
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  dir.MakeDir("my, store");
  dir.MakeDir("my mount");
  fs::create_symlink("my mount", dir / "link");
  // `cat` ends only if the daemon holds no end of the pipe.
  const ProcessResult result = Shell(R"(
    "$TRUCE" mount 'my, store' ./link/ --memory 32M --log-file log 2>&1 5>&1 | cat
    echo text >'my mount/file'
    findmnt -no FSTYPE 'my mount'
    (cd link && "$TRUCE" sync .)
    "$TRUCE" unmount link
    cat 'my, store/file')",
                                     {{"TRUCE=" + BuiltProgram("truce")}, dir.path()});
  EXPECT_EQ(result.out, "fuse.truce\ntext\n") << result;
  EXPECT_NE(ReadFile(dir / "log").find("everything is written"), std::string::npos);
  EXPECT_FALSE(AnyProcessMentions("my, store"));
}

TEST(Background, OfTwoRacingMountsOneWins) {
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  Subprocess first({BuiltProgram("truce"), "mount", dir.MakeDir("a"), dir.MakeDir("mnt")});
  const ProcessResult second = Truce({"mount", dir.MakeDir("b"), dir / "mnt"});
  EXPECT_NE(first.Finish(kPatience).ok(), second.ok());
  EXPECT_OK(Truce({"unmount", dir / "mnt"}));
  EXPECT_EQ(MountsBelow(dir.path()), 0);
}

TEST(Background, AnOrdinaryUserMountsThroughFusermount) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  // In its namespace, the device has the mode that udev gives it on a desktop or server.
  const ProcessResult result = Contained(dir, R"(
    mkdir dev store mnt
    chown nobody store mnt
    mount -t tmpfs none dev
    mknod -m 666 dev/fuse c 10 229
    mount --bind dev/fuse /dev/fuse
    user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
    user ./truce mount store mnt --memory 32M
    user sh -c 'echo text >mnt/file'
    ./truce sync mnt
    pid=$(user ./truce status --json mnt | sed -n 's/^  "pid": \(.*\),/\1/p')
    kill -KILL "$pid"
    while [[ -e /proc/$pid ]]; do sleep 0.05; done
    user ./truce mount store mnt --memory 32M
    user cat mnt/file
    user ./truce unmount mnt
    grep -c "$PWD/mnt" /proc/self/mountinfo || true)");
  EXPECT_EQ(result.out, "text\n0\n") << result;
}

TEST(Status, HasThePromisedFields) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"--memory", "48M", "--penalty", "90s"});
  WriteFile(mount / "file", RandomBytes(MiB(4), 1));
  const auto status = nlohmann::json::parse(Truce({"status", mount.path(), "--json"}).out);
  EXPECT_EQ(status["pid"], mount.pid());
  EXPECT_EQ(status["budget_bytes"], MiB(48).count());
  EXPECT_EQ(status["penalty_seconds"], 90);
  EXPECT_GE(status["file"]["resident_bytes"], MiB(4).count());
  EXPECT_LE(status["free_bytes"], MiB(44).count());
  for (const char* field : {"dirty_bytes", "hits", "misses", "asks", "granted"}) {
    EXPECT_TRUE(status["file"].at(field).is_number_integer()) << field;
  }
  for (const char* field : {"resident_bytes", "swapped_bytes", "page_ins", "page_outs",
                            "reference_faults", "asks", "granted"}) {
    EXPECT_EQ(status["vm"].at(field), 0) << field;
  }
  EXPECT_EQ(status["processes"], nlohmann::json::array());
  EXPECT_NE(Truce({"status", mount.path()}).out.find("Penalty  1m30s\n"), std::string::npos);
}

TEST(Status, NeedsNoPathWhileOneMountIsRunning) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir dir;
  const ProcessResult result = Contained(dir, R"(
    umount --all --lazy --no-canonicalize --types fuse.truce 2>/dev/null || true
    mkdir a b x y
    ./truce status 2>&1 | grep -o 'no Truce mount'
    ./truce mount a x
    ./truce status | grep -c "^Mount .*/x$"
    ./truce mount b y
    ./truce status 2>&1 | grep -o several)");
  EXPECT_EQ(result.out, "no Truce mount\n1\nseveral\n") << result;
}

TEST(Set, TakesEffectLive) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"--memory", "128M"});
  const std::string data = RandomBytes(MiB(48), 1);
  WriteFile(mount / "file", data);
  EXPECT_TRUE(ReadFile(mount / "file") == data);
  EXPECT_GT(mount.Stat("/file/resident_bytes"), MiB(24).count());

  EXPECT_OK(Truce({"set", mount.path(), "memory=24M", "penalty=inf"}));
  EXPECT_TRUE(mount.Status()["penalty_seconds"].is_null());
  EXPECT_TRUE(Eventually([&] {
    return mount.Stat("/file/resident_bytes") + mount.Stat("/overhead_bytes") <= MiB(24).count();
  }));
  EXPECT_OK(Truce({"set", mount.path(), "fixed-cache=6M"}));
  EXPECT_TRUE(Eventually([&] { return mount.Stat("/file/resident_bytes") <= MiB(6).count(); }));
  EXPECT_TRUE(ReadFile(mount / "file") == data);
}

}  // namespace
}  // namespace truce::test
