// The content, size and times of regular files.

#include <sys/file.h>
#include <sys/statvfs.h>

#include <array>
#include <csignal>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

constexpr int64_t kMiB = MiB(1).count();
constexpr timespec kLongAgo{981173106, 123456789};

class Files : public Mounted {};
TRUCE_ON_BOTH_STORES(Files);

TEST_P(Files, AFileLargerThanTheBudgetReadsBackBeforeAndAfterARemount) {
  const std::string data = RandomBytes(MiB(80) + Bytes(1234), 1);
  WriteFile(Path("large"), data);
  EXPECT_TRUE(ReadFile(Path("large")) == data);
  mount().Remount();
  EXPECT_TRUE(ReadFile(Path("large")) == data);
}

TEST_P(Files, TruncationLeavesZerosWhereDataWas) {
  {
    const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
    WriteAt(file, 0, std::string(10'000, 'x'));
    ASSERT_WORKS(ftruncate(file.get(), 5));
    ASSERT_WORKS(ftruncate(file.get(), 9000));
  }
  const std::string expected = "xxxxx" + std::string(8995, '\0');
  EXPECT_EQ(ReadFile(Path("f")), expected);
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("f")), expected);
  OpenFile(Path("f"), O_WRONLY | O_TRUNC);
  EXPECT_EQ(StatOf(Path("f")).st_size, 0);
}

TEST_P(Files, AppendersNeverOverwriteEachOther) {
  {
    std::vector<std::jthread> appenders;
    for (const char letter : std::string("abcd")) {
      appenders.emplace_back([this, letter] {
        const Fd log = OpenFile(Path("log"), O_WRONLY | O_CREAT | O_APPEND);
        const std::string record(999, letter);
        for (int i = 0; i < 200; ++i) EXPECT_EQ(write(log.get(), record.data(), 999), 999);
      });
    }
  }
  mount().Remount();
  const std::string log = ReadFile(Path("log"));
  ASSERT_EQ(log.size(), 4 * 200 * 999);
  for (size_t at = 0; at < log.size(); at += 999) {
    ASSERT_EQ(log.substr(at, 999), std::string(999, log[at]));
  }
}

TEST_P(Files, DirectAndCachedAccessesSeeEachOther) {
  const Fd cached = OpenFile(Path("f"), O_RDWR | O_CREAT);
  const Fd direct = OpenFile(Path("f"), O_RDWR | O_DIRECT);
  std::string expected = RandomBytes(MiB(2), 1);
  WriteAt(cached, 0, expected);
  EXPECT_TRUE(ReadAt(direct, 0, 3 * kMiB) == expected);
  expected.replace(4097, kMiB, RandomBytes(MiB(1), 2));
  WriteAt(direct, 4097, expected.substr(4097, kMiB));
  EXPECT_TRUE(ReadAt(cached, 0, 3 * kMiB) == expected);
}

TEST_P(Files, ASynchronousWriteSurvivesTheDaemonsDeath) {
  WriteAt(OpenFile(Path("sync"), O_WRONLY | O_CREAT | O_SYNC), 0, "kept");
  WriteAt(OpenFile(Path("dsync"), O_WRONLY | O_CREAT | O_DSYNC), 0, "kept too");
  mount().Kill(SIGKILL);
  mount().Mount();
  EXPECT_EQ(ReadFile(Path("sync")), "kept");
  EXPECT_EQ(ReadFile(Path("dsync")), "kept too");
}

TEST_P(Files, ASharedMappingLargerThanTheBudgetKeepsWhatIsStoredInIt) {
  const std::string data = RandomBytes(MiB(72), 1);
  {
    const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
    ASSERT_WORKS(ftruncate(file.get(), std::ssize(data)));
    const Mapping mapping(file, std::ssize(data));
    mapping.Put(0, data);
    EXPECT_TRUE(ReadAt(file, 0, kMiB) == data.substr(0, kMiB));
  }
  mount().Remount();
  EXPECT_TRUE(ReadFile(Path("f")) == data);
}

TEST_P(Files, AProgramRunsFromTheMount) {
  EXPECT_EQ(Run("cp \"$(command -v bash)\" shell; ./shell -c 'echo $((6 * 7))'").out, "42\n");
}

TEST_P(Files, HolesArePunchedFoundAndTakeNoSpace) {
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 0, RandomBytes(MiB(3), 1));
  WriteAt(file, 1024 * kMiB, "far");
  ASSERT_WORKS(fallocate(file.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, kMiB, kMiB));
  EXPECT_TRUE(ReadAt(file, kMiB, kMiB) == std::string(kMiB, '\0'));
  EXPECT_EQ(lseek(file.get(), 0, SEEK_HOLE), kMiB);
  EXPECT_EQ(lseek(file.get(), kMiB, SEEK_DATA), 2 * kMiB);
  EXPECT_EQ(lseek(file.get(), 2 * kMiB + 5, SEEK_DATA), 2 * kMiB + 5);
  EXPECT_EQ(lseek(file.get(), 4 * kMiB, SEEK_DATA), 1024 * kMiB);
  EXPECT_EQ(lseek(file.get(), 1024 * kMiB, SEEK_HOLE), 1024 * kMiB + 3);
  EXPECT_FAILS(lseek(file.get(), 1024 * kMiB + 3, SEEK_DATA), ENXIO);
  EXPECT_LT(StatOf(file).st_blocks * 512, 3 * kMiB);
}

TEST_P(Files, DataThatIsNotInTheStoreYetIsNoHole) {
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 8 * kMiB, "written");
  EXPECT_GT(StatOf(file).st_blocks, 0);
  const Mapping mapping(file, 8 * kMiB);
  mapping.Put(2 * kMiB, "mapped");
  EXPECT_EQ(lseek(file.get(), 0, SEEK_DATA), 2 * kMiB);
  EXPECT_EQ(lseek(file.get(), 4 * kMiB, SEEK_DATA), 8 * kMiB);
}

TEST_P(Files, FallocateGrowsAFileUnlessToldToKeepItsSize) {
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 0, "0123456789");
  ASSERT_WORKS(fallocate(file.get(), FALLOC_FL_KEEP_SIZE, 0, kMiB));
  EXPECT_EQ(StatOf(file).st_size, 10);
  ASSERT_WORKS(fallocate(file.get(), 0, 0, 12));
  ASSERT_WORKS(fallocate(file.get(), FALLOC_FL_ZERO_RANGE, 2, 3));
  EXPECT_EQ(ReadAt(file, 0, 100), std::string("01\0\0\0"
                                              "56789\0\0",
                                              12));
}

TEST_P(Files, CopyFileRangeCopiesAtAnyAlignmentAndTheCopyIsItsOwn) {
  const std::string data = RandomBytes(MiB(3) + Bytes(77), 1);
  WriteFile(Path("source"), data);
  const Fd source = OpenFile(Path("source"), O_RDWR);
  for (const off_t start : {0, 100, 4196, 7}) {
    const Fd target = OpenFile(Path(std::to_string(start)), O_RDWR | O_CREAT);
    WriteAt(target, 0, std::string(start, 't'));
    off_t from = 100;
    off_t to = start;
    EXPECT_EQ(copy_file_range(source.get(), &from, target.get(), &to, 9 * kMiB, 0),
              std::ssize(data) - 100);
    WriteAt(source, kMiB, "changed");
    EXPECT_TRUE(ReadAt(target, 0, 9 * kMiB) == std::string(start, 't') + data.substr(100));
    WriteAt(source, kMiB, data.substr(kMiB, 7));
  }
}

TEST_P(Files, AWriteBeyondWhatTheStoreCanHoldFailsAtOnceOrIsKept) {
  const int64_t offset = int64_t{1} << 62;
  const bool accepted = pwrite(OpenFile(Path("f"), O_RDWR | O_CREAT).get(), "x", 1, offset) == 1;
  mount().Remount();
  EXPECT_EQ(StatOf(Path("f")).st_size, accepted ? offset + 1 : 0);
}

TEST_P(Files, LocksExcludeOtherOpens) {
  const Fd first = OpenFile(Path("f"), O_RDWR | O_CREAT);
  const Fd second = OpenFile(Path("f"), O_RDWR);
  ASSERT_WORKS(flock(first.get(), LOCK_EX));
  EXPECT_FAILS(flock(second.get(), LOCK_SH | LOCK_NB), EWOULDBLOCK);
  struct flock range = {.l_type = F_WRLCK, .l_start = 10, .l_len = 10};
  ASSERT_WORKS(fcntl(first.get(), F_SETLK, &range));
  EXPECT_FAILS(fcntl(second.get(), F_OFD_SETLK, &range), EAGAIN);
  range.l_start = 20;
  EXPECT_WORKS(fcntl(second.get(), F_OFD_SETLK, &range));
}

TEST_P(Files, TwoProcessesWriteOneSqliteDatabaseInWalMode) {
  TRUCE_NEEDS_PROGRAM("sqlite3");
  ASSERT_OK(Run(R"(
    sqlite3 db 'pragma journal_mode=wal; create table t(writer, n, filler)'
    write() {
      for n in $(seq 150); do echo "insert into t values($1, $n, randomblob(20000));"; done |
        sqlite3 -bail -cmd '.timeout 30000' -cmd 'pragma synchronous=normal' db
    }
    write 1 & first=$!
    write 2
    wait $first)"));
  mount().Remount();
  EXPECT_EQ(Run("sqlite3 db 'pragma integrity_check; select count(*), sum(n) from t'").out,
            "ok\n300|22650\n");
}

TEST_P(Files, WritingToAllocatedSpaceAddsNoBlocks) {
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 0, std::string(8000, 'a'));
  ASSERT_WORKS(fsync(file.get()));
  WriteAt(file, 4095, "bb");
  EXPECT_EQ(StatOf(file).st_blocks * 512, 8192);
}

TEST_P(Files, AFileThatIsUnlinkedWhileOpenIsStillWrittenChangedAndRead) {
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 0, "before");
  ASSERT_WORKS(unlink(Path("f").c_str()));
  const std::string data = RandomBytes(MiB(70), 1);
  WriteAt(file, 6, data);
  ASSERT_WORKS(fchmod(file.get(), 0400));
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(StatOf(file).st_mode, S_IFREG | 0400);
  EXPECT_EQ(StatOf(file).st_nlink, 0);
  EXPECT_TRUE(ReadAt(file, 0, 80 * kMiB) == "before" + data);
  EXPECT_TRUE(std::filesystem::is_empty(mount().path()));
}

TEST_P(Files, ADeletedFileGivesBackItsMemoryUnwritten) {
  WriteFile(Path("f"), RandomBytes(MiB(1), 1));
  EXPECT_GE(mount().Stat("/file/resident_bytes"), kMiB);
  ASSERT_WORKS(unlink(Path("f").c_str()));
  EXPECT_TRUE(Eventually([&] { return mount().Stat("/file/resident_bytes") == 0; }));
}

TEST_P(Files, UnwrittenDataThatIsRenamedOverAnotherFileIsThereAfterARemount) {
  for (const std::string name : {"open", "closed"}) WriteFile(Path(name), "old content");
  {
    const Fd replaced = OpenFile(Path("open"), O_RDONLY);
    const Fd still_open = OpenFile(Path("new"), O_WRONLY | O_CREAT);
    WriteAt(still_open, 0, "new");
    ASSERT_WORKS(rename(Path("new").c_str(), Path("open").c_str()));
    WriteAt(still_open, 3, " and more");
    WriteFile(Path("new"), "newer");
    ASSERT_WORKS(rename(Path("new").c_str(), Path("closed").c_str()));
    EXPECT_EQ(ReadAt(replaced, 0, 100), "old content");
  }
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("open")), "new and more");
  EXPECT_EQ(ReadFile(Path("closed")), "newer");
}

TEST_P(Files, WriteBackDoesNotChangeATimeThatAToolHasSet) {
  TRUCE_NEEDS_PROGRAM("rsync");
  ASSERT_OK(Run(R"(
    head -c 300001 /dev/urandom >touched
    touch -d @981173106.123456789 touched
    cp -p touched copied
    rsync -a touched synced)"));
  {
    const Fd file = OpenFile(Path("mapped"), O_RDWR | O_CREAT);
    WriteAt(file, 0, "text");
    const Mapping mapping(file, 4);
    mapping.Put(0, "n");
    const std::array times{kLongAgo, kLongAgo};
    ASSERT_WORKS(futimens(file.get(), times.data()));
  }
  for (int round = 0; round < 3; ++round) {
    for (const std::string name : {"touched", "copied", "synced", "mapped"}) {
      EXPECT_EQ(Nanoseconds(StatOf(Path(name)).st_mtim), Nanoseconds(kLongAgo)) << name;
    }
    if (round == 0) {
      EXPECT_OK(Truce({"sync", mount().path()}));
    }
    if (round == 1) mount().Remount();
  }
  EXPECT_EQ(ReadFile(Path("mapped")), "next");
}

TEST_P(Files, TheTimesAreThoseOfTheWriteNotOfItsWriteBack) {
  const std::array times{kLongAgo, kLongAgo};
  Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  ASSERT_WORKS(futimens(file.get(), times.data()));
  WriteAt(file, 0, "text");
  const struct stat written = StatOf(file);
  EXPECT_GT(written.st_mtim.tv_sec, kLongAgo.tv_sec);
  std::this_thread::sleep_for(std::chrono::milliseconds(20));
  ASSERT_WORKS(fsync(file.get()));

  struct statx fresh {};
  ASSERT_WORKS(statx(file.get(), "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_ALL, &fresh));
  EXPECT_EQ(Nanoseconds(StatOf(file).st_ctim), Nanoseconds(written.st_ctim));
  file.Reset();
  mount().Remount();
  EXPECT_EQ(Nanoseconds(StatOf(Path("f")).st_mtim), Nanoseconds(written.st_mtim));
  EXPECT_EQ(Nanoseconds(StatOf(Path("f")).st_atim), Nanoseconds(kLongAgo));
}

TEST_P(Files, StatfsDescribesTheStore) {
  struct statvfs ours {};
  struct statvfs disk {};
  ASSERT_WORKS(statvfs(mount().path().c_str(), &ours));
  ASSERT_WORKS(statvfs(mount().store_path().c_str(), &disk));
  EXPECT_EQ(ours.f_namemax, 255);
  EXPECT_GT(ours.f_bavail, 0);
  EXPECT_LE(ours.f_bavail, ours.f_blocks);
  EXPECT_LE(ours.f_blocks * ours.f_frsize, disk.f_blocks * disk.f_frsize);
}

TEST_P(Files, AReadOnlyMountRefusesEveryChange) {
  WriteFile(Path("f"), "text");
  mount().Unmount();
  const TestMount frozen(mount().store(), {"-o", "ro"});
  const std::string path = frozen / "f";
  EXPECT_EQ(ReadFile(path), "text");
  EXPECT_FAILS(open(path.c_str(), O_WRONLY), EROFS);
  EXPECT_FAILS(chmod(path.c_str(), 0600), EROFS);
  EXPECT_FAILS(unlink(path.c_str()), EROFS);
  EXPECT_FAILS(mkdir((frozen / "d").c_str(), 0755), EROFS);
}

}  // namespace
}  // namespace truce::test
