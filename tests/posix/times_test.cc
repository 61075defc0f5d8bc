// The four times of a file.

#include <array>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

constexpr time_t kOldSeconds = 1'000'000'000;

void MakeOld(const std::string& path) {
  const std::array<timespec, 2> times{{{kOldSeconds, 0}, {kOldSeconds, 0}}};
  ASSERT_WORKS(utimensat(AT_FDCWD, path.c_str(), times.data(), 0));
}

// Before Linux 6.13, file times move only once in a tick.
void AwaitTick() { std::this_thread::sleep_for(std::chrono::milliseconds(20)); }

class Times : public Mounted {};
TRUCE_ON_BOTH_STORES(Times);

TEST_P(Times, WritesAndCreationsAreInOrderAlsoWithOtherFilesystems) {
  const Fd written = OpenFile(Path("written"), O_WRONLY | O_CREAT);
  int64_t last = 0;
  const auto expect_in_order = [&](const Fd& file) {
    const int64_t mtime = Nanoseconds(StatOf(file).st_mtim);
    EXPECT_GE(mtime, std::exchange(last, mtime));
  };
  for (int round = 0; round < 100 && !HasFailure(); ++round) {
    for (const std::filesystem::path& directory : {mount().path(), mount().scratch().path()}) {
      WriteAt(written, 0, "x");
      expect_in_order(written);
      expect_in_order(OpenFile(directory / std::to_string(round), O_WRONLY | O_CREAT));
    }
  }
}

TEST_P(Times, CtimeStaysWhenTheFileIsWrittenBackAndForgotten) {
  WriteFile(Path("f"), "text");
  const int64_t ctime = Nanoseconds(StatOf(Path("f")).st_ctim);
  AwaitTick();
  ASSERT_OK(Truce({"sync", mount().path()}));
  ASSERT_OK(Run("mkdir other; cd other; seq 6500 | xargs touch"));  // More than the mount keeps.
  EXPECT_EQ(Nanoseconds(StatOf(Path("f")).st_ctim), ctime);
  ASSERT_WORKS(chmod(Path("f").c_str(), 0600));
  EXPECT_GT(Nanoseconds(StatOf(Path("f")).st_ctim), ctime);
}

TEST_P(Times, CtimeStaysFromOneMountToTheNext) {
  WriteFile(Path("f"), "text");
  const int64_t ctime = Nanoseconds(StatOf(Path("f")).st_ctim);
  AwaitTick();
  for (int mounts = 0; mounts < 2; ++mounts) {
    mount().Remount();
    EXPECT_EQ(Nanoseconds(StatOf(Path("f")).st_ctim), ctime);
  }
}

TEST_P(Times, AStoreToAMappingMovesMtimeOnce) {
  WriteFile(Path("f"), "------");
  MakeOld(Path("f"));
  int64_t mtime = 0;
  {
    const Mapping mapping(OpenFile(Path("f"), O_RDWR), 6);
    mapping.Put(0, "mapped");
    // The kernel by itself would take half a minute.
    ASSERT_TRUE(Eventually([&] { return StatOf(Path("f")).st_mtime != kOldSeconds; },
                           std::chrono::seconds(10)));
    mtime = Nanoseconds(StatOf(Path("f")).st_mtim);
    AwaitTick();
  }
  mount().Remount();
  EXPECT_EQ(Nanoseconds(StatOf(Path("f")).st_mtim), mtime);
}

TEST_P(Times, ReadingMovesAtimeAsRelatimeSays) {
  std::filesystem::create_directory(Path("d"));
  for (const std::string name : {"cold", "cached", "quiet"}) WriteFile(Path(name), "text");
  mount().Remount();
  ASSERT_EQ(ReadFile(Path("cached")), "text");
  for (const std::string name : {"cold", "cached", "quiet", "d"}) MakeOld(Path(name));
  AwaitTick();

  EXPECT_EQ(ReadAt(OpenFile(Path("quiet"), O_RDONLY | O_NOATIME), 0, 9), "text");
  EXPECT_EQ(StatOf(Path("quiet")).st_atime, kOldSeconds);
  for (const std::string name : {"cold", "cached", "d"}) {
    SCOPED_TRACE(name);
    const auto read = [&] { EXPECT_OK(Run(name == "d" ? "ls d" : "cat " + name)); };
    const struct stat before = StatOf(Path(name));
    read();
    // The kernel tells us of a close only after the call has returned.
    ASSERT_TRUE(Eventually([&] { return StatOf(Path(name)).st_atime != kOldSeconds; }));
    const struct stat after = StatOf(Path(name));
    EXPECT_GT(Nanoseconds(after.st_atim), Nanoseconds(before.st_ctim));
    EXPECT_EQ(Nanoseconds(after.st_ctim), Nanoseconds(before.st_ctim));
    AwaitTick();
    read();
    mount().Remount();
    EXPECT_EQ(Nanoseconds(StatOf(Path(name)).st_atim), Nanoseconds(after.st_atim));
    ASSERT_EQ(ReadAt(OpenFile(Path("cached"), O_RDONLY | O_NOATIME), 0, 9), "text");
  }
}

TEST_P(Times, NoatimeLeavesAtimeAlone) {
  const TestMount quiet(GetParam(), {"-o", "noatime"});
  WriteFile(quiet / "f", "text");
  MakeOld(quiet / "f");
  EXPECT_EQ(ReadFile(quiet / "f"), "text");
  EXPECT_EQ(StatOf(quiet / "f").st_atime, kOldSeconds);
}

TEST_P(Times, TheBirthTimeIsThatOfTheCreation) {
  const int64_t created = Nanoseconds(StatOf(OpenFile(Path("f"), O_WRONLY | O_CREAT)).st_ctim);
  AwaitTick();
  WriteFile(Path("f"), "text");
  struct statx status {};
  ASSERT_WORKS(statx(AT_FDCWD, Path("f").c_str(), 0, STATX_BASIC_STATS | STATX_BTIME, &status));
  TRUCE_SKIP_UNLESS((status.stx_mask & STATX_BTIME) != 0, "needs Linux 6.6, and birth times below");
  const int64_t birth = Nanoseconds({status.stx_btime.tv_sec, status.stx_btime.tv_nsec});
  EXPECT_LE(birth, created);
  EXPECT_GT(birth, created - 1'000'000'000);
  EXPECT_EQ(status.stx_size, 4);
  EXPECT_EQ(status.stx_mode, StatOf(Path("f")).st_mode);
}

}  // namespace
}  // namespace truce::test
