// What becomes of written data when the daemon stops, dies, or finds its store full.

#include <sys/mount.h>

#include <csignal>
#include <future>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

using std::chrono_literals::operator""ms;
using std::chrono_literals::operator""s;

class Durability : public Mounted {};
TRUCE_ON_BOTH_STORES(Durability);

TEST_P(Durability, SigtermKeepsWhatIsInOpenFilesAndMappings) {
  {
    const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
    WriteAt(file, 0, "written, ------");
    const Mapping mapping(file, 15);
    mapping.Put(9, "mapped");
    EXPECT_OK(mount().Kill(SIGTERM));
    EXPECT_FAILS(pwrite(file.get(), "late", 4, 9000), ENOTCONN);
    EXPECT_TRUE(std::filesystem::is_empty(mount().path()));
  }
  mount().Mount();
  EXPECT_EQ(ReadFile(Path("f")), "written, mapped");
}

TEST_P(Durability, APlainUmountKeepsEverything) {
  const std::string data = RandomBytes(MiB(1), 1);
  WriteFile(Path("f"), data);
  ASSERT_OK(RunProcess({"fusermount3", "-u", mount().path()}, kPatience));
  EXPECT_OK(mount().AwaitExit());
  mount().Mount();
  EXPECT_TRUE(ReadFile(Path("f")) == data);
}

TEST_P(Durability, SyncCoversMappings) {
  {
    const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
    WriteAt(file, 0, "------");
    const Mapping mapping(file, 6);
    mapping.Put(0, "mapped");
    ASSERT_OK(Truce({"sync", mount().path()}));
    mount().Kill(SIGKILL);
  }
  mount().Mount();
  EXPECT_EQ(ReadFile(Path("f")), "mapped");
}

TEST_P(Durability, DataThatNobodySyncsIsWrittenWithinSeconds) {
  {
    const Fd file = OpenFile(Path("open"), O_WRONLY | O_CREAT);
    WriteAt(file, 0, "text");
    WriteFile(Path("closed"), "text");
    EXPECT_GT(mount().Stat("/file/dirty_bytes"), 0);
    EXPECT_TRUE(Eventually([&] { return mount().Stat("/file/dirty_bytes") == 0; }, 10s));
    // A volume commits every second, and that has to wait for the disk twice.
    if (GetParam() == StoreType::kRocksDb) std::this_thread::sleep_for(5s);
    mount().Kill(SIGKILL);
  }
  mount().Mount();
  EXPECT_EQ(ReadFile(Path("open")), "text");
  EXPECT_EQ(ReadFile(Path("closed")), "text");
}

TEST_P(Durability, AFileThatIsRenamedOrLinkedIntoPlaceIsWholeAfterACrash) {
  const std::string data = RandomBytes(KiB(300), 1);
  WriteFile(Path("replaced"), "old");
  for (const std::string name : {"replaced", "new"}) {
    WriteFile(Path("draft"), data);
    ASSERT_WORKS(rename(Path("draft").c_str(), Path(name).c_str()));
  }
  WriteFile(Path("draft"), data);
  ASSERT_WORKS(link(Path("draft").c_str(), Path("linked").c_str()));
  const Fd file = OpenFile(Path("mapped draft"), O_RDWR | O_CREAT);
  ASSERT_WORKS(ftruncate(file.get(), std::ssize(data)));
  const Mapping mapping(file, std::ssize(data));
  mapping.Put(0, data);
  ASSERT_WORKS(rename(Path("mapped draft").c_str(), Path("mapped").c_str()));
  // This makes the names durable, and asks nothing of the files.
  ASSERT_WORKS(fsync(OpenFile(mount().path(), O_RDONLY).get()));
  mount().Kill(SIGKILL);
  mount().Mount();
  for (const std::string name : {"replaced", "new", "linked", "mapped"}) {
    EXPECT_TRUE(ReadFile(Path(name)) == data) << name;
  }
}

// Unmapping a dirty page waits for the daemon's own answer, and SIGKILL does not end that wait.
TEST(Death, ADaemonThatIsKilledWhileItUnmapsPagesStillEnds) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TestMount mount(StoreType::kDirectory, {"--memory", "256M"});
  const std::string data(MiB(32).count(), 'm');
  const Fd file = OpenFile(mount / "f", O_RDWR | O_CREAT);
  ASSERT_WORKS(ftruncate(file.get(), std::ssize(data)));
  const Mapping mapping(file, std::ssize(data));
  mapping.Put(0, data);
  const Subprocess sync({BuiltProgram("truce"), "sync", mount.path()});
  while (mount.Stat("/file/dirty_bytes") == 0 && !sync.AwaitExit(1ms)) continue;
  const ProcessResult killed = mount.Kill(SIGKILL);
  EXPECT_FALSE(killed.timed_out);
  EXPECT_FAILS(mkdir((mount / "d").c_str(), 0755), ENOTCONN);
}

// A lookup announces no wait, yet this one lasts until the store's own daemon goes on.
TEST(SlowStore, ARequestThatHangsHoldsUpNoOther) {
  TRUCE_NEEDS_FUSE();
  const TestMount lower;
  std::filesystem::create_directory(lower / "store");
  const TestMount upper((lower / "store").string(), Argv{});
  const Fd file = OpenFile(upper / "f", O_WRONLY | O_CREAT);
  WriteAt(file, 0, "text");

  ASSERT_WORKS(kill(lower.pid(), SIGSTOP));
  const std::jthread stuck(
      [&] { EXPECT_FAILS(access((upper / "missing").c_str(), F_OK), ENOENT); });
  std::this_thread::sleep_for(50ms);
  std::future<int> closed = std::async([&] { return close(dup(file.get())); });
  EXPECT_EQ(closed.wait_for(kPatience / 4), std::future_status::ready);
  EXPECT_WORKS(kill(lower.pid(), SIGCONT));
}

// A store on a small disk of its own.
class FullStore : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
    ASSERT_WORKS(::mount("disk", disk_.c_str(), "tmpfs", 0, "size=128m"));
    const std::string prefix = GetParam() == StoreType::kRocksDb ? "rocksdb:" : "";
    mount_.emplace(prefix + scratch_.MakeDir("disk/store").string(), Argv{});
  }

  TempDir scratch_;
  const std::filesystem::path disk_ = scratch_.MakeDir("disk");
  std::optional<TestMount> mount_;
};
TRUCE_ON_BOTH_STORES(FullStore);

TEST_P(FullStore, TheWriterHearsOfItAndNothingAcceptedIsLost) {
  TestMount& mount = *mount_;
  const std::string chunk = RandomBytes(KiB(256), 1);
  WriteFile(mount / "synced", chunk);
  ASSERT_WORKS(fsync(OpenFile(mount / "synced", O_RDONLY).get()));
  WriteFile(mount / "unsynced", chunk);

  int64_t accepted = 0;
  {
    const Fd file = OpenFile(mount / "large", O_WRONLY | O_CREAT);
    ssize_t written = 0;
    while (accepted < MiB(256).count() &&
           (written = write(file.get(), &chunk[accepted % chunk.size()],
                            chunk.size() - accepted % chunk.size())) > 0) {
      accepted += written;
    }
    EXPECT_FAILS(written, ENOSPC);
  }
  mount.Remount();
  EXPECT_TRUE(ReadFile(mount / "synced") == chunk);
  EXPECT_TRUE(ReadFile(mount / "unsynced") == chunk);
  const std::string large = ReadFile(mount / "large");
  ASSERT_GE(std::ssize(large), accepted);
  for (int64_t at = 0; at < accepted; at += std::ssize(chunk)) {
    ASSERT_TRUE(chunk.starts_with(large.substr(at, std::min(std::ssize(chunk), accepted - at))));
  }

  ASSERT_WORKS(unlink((mount / "large").c_str()));
  const Fd file = OpenFile(mount / "after", O_WRONLY | O_CREAT);
  EXPECT_TRUE(Eventually([&] {
    return pwrite(file.get(), chunk.data(), chunk.size(), 0) > 0 && fsync(file.get()) == 0;
  }));
}

TEST_P(FullStore, AFailedWriteBackIsReportedEverywhereUntilItSucceeds) {
  TestMount& mount = *mount_;
  const std::string data = RandomBytes(MiB(1), 1);
  const Fd file = OpenFile(mount / "f", O_RDWR | O_CREAT);
  WriteAt(file, 0, data);
  const Fd filler = OpenFile(disk_ / "filler", O_WRONLY | O_CREAT);
  while (write(filler.get(), data.data(), data.size()) > 0) continue;

  EXPECT_FAILS(fsync(file.get()), ENOSPC);
  EXPECT_FAILS(fsync(file.get()), ENOSPC);
  EXPECT_FAILS(pwrite(file.get(), "more", 4, 0), ENOSPC);
  EXPECT_FAILS(close(dup(file.get())), ENOSPC);
  EXPECT_FAILS(rename((mount / "f").c_str(), (mount / "g").c_str()), ENOSPC);
  const ProcessResult synced = Truce({"sync", mount.path()});
  EXPECT_FALSE(synced.ok());
  EXPECT_NE(synced.err.find(ErrnoText(ENOSPC)), std::string::npos) << synced;
  EXPECT_TRUE(ReadFile(mount / "f") == data);

  ASSERT_WORKS(ftruncate(filler.get(), 0));
  EXPECT_TRUE(Eventually([&] { return fsync(file.get()) == 0; }));
  mount.Kill(SIGKILL);
  mount.Mount();
  EXPECT_TRUE(ReadFile(mount / "f") == data);
}

TEST_P(FullStore, ARefusedWriteKeepsWhatAMappingHasChangedInItsPage) {
  const std::string data = RandomBytes(MiB(1), 1);
  const Fd file = OpenFile(*mount_ / "f", O_RDWR | O_CREAT);
  WriteAt(file, 0, data);
  const Fd filler = OpenFile(disk_ / "filler", O_WRONLY | O_CREAT);
  while (write(filler.get(), data.data(), data.size()) > 0) continue;
  EXPECT_FAILS(fsync(file.get()), ENOSPC);

  const Mapping mapping(file, 4096);
  mapping.Put(0, "mapped");
  EXPECT_FAILS(pwrite(file.get(), "x", 1, 100), ENOSPC);
  EXPECT_EQ(ReadAt(file, 0, 6), "mapped");
  ASSERT_WORKS(ftruncate(filler.get(), 0));
  EXPECT_TRUE(Eventually([&] { return fsync(file.get()) == 0; }));
}

class OrdinaryUser : public testing::TestWithParam<StoreType> {};
TRUCE_ON_BOTH_STORES(OrdinaryUser);

TEST_P(OrdinaryUser, MountsWritesAndUnmountsThroughFusermount) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir home;
  const std::string store = GetParam() == StoreType::kRocksDb ? "rocksdb:store" : "store";
  WriteFile(home / "session", "store=" + store + R"(
    ./truce mount $store mnt --memory 32M
    trap 'fusermount3 -uz mnt 2>/dev/null || true' EXIT
    (umask 777; echo "kept, though its mode is 0" >mnt/file)
    ./truce unmount mnt
    ./truce mount $store mnt --memory 32M
    chmod 400 mnt/file
    cat mnt/file
    if [ $store = store ]; then
      echo old >mnt/changed
      sync mnt/changed
      stat mnt/changed >/dev/null
      echo beside >>store/changed
      timeout 10 sh -c 'until [ $(stat -c %s mnt/changed) = 11 ]; do sleep 0.1; done'
    fi
    ./truce unmount mnt)");
  // Containers often keep /dev/fuse for root. In a namespace, the user gets one as on a real
  // machine.
  WriteFile(home / "setup", fmt::format(R"(
    mkdir dev mnt store
    mount -t tmpfs devices dev
    mknod -m 666 dev/fuse c 10 229
    mount --bind dev/fuse /dev/fuse
    cp {0} .
    chown {1} . mnt store
    export HOME=$PWD XDG_RUNTIME_DIR=$PWD XDG_STATE_HOME=$PWD
    exec setpriv --reuid {1} --regid {1} --clear-groups bash -e session)",
                                        ShellQuote(BuiltProgram("truce")), kNobody));
  const ProcessResult result = Shell("unshare --mount bash -e setup", {.directory = home.path()});
  EXPECT_OK(result);
  EXPECT_EQ(result.out, "kept, though its mode is 0\n");
}

}  // namespace
}  // namespace truce::test
