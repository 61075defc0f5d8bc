// What a writer is told when there is no room, through a real mount.

#include <sys/resource.h>
#include <sys/statvfs.h>

#include <limits>

#include "tests/posix/mounted.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

// Appends `piece` until that fails, and returns the bytes that were accepted.
int64_t AppendUntilRefused(const Fd& file, const std::string& piece, int expected_error) {
  int64_t accepted = 0;
  ssize_t written = 0;
  while (accepted < MiB(200).count() &&
         (written = write(file.get(), piece.data(), piece.size())) > 0) {
    accepted += written;
  }
  EXPECT_FAILS(written, expected_error);
  return accepted;
}

class Room : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    TRUCE_SKIP_UNLESS(ScratchFilesystem::IsAvailable("ext4"), "needs root and loop devices");
  }

  static std::string StoreIn(const std::filesystem::path& directory) {
    std::filesystem::create_directory(directory / "store");
    return (GetParam() == StoreType::kRocksDb ? "rocksdb:" : "") + (directory / "store").string();
  }
};
TRUCE_ON_BOTH_STORES(Room);

TEST_P(Room, AFileHoldsExactlyWhatItsWriterWasToldWasWritten) {
  const ScratchFilesystem disk("ext4", MiB(24));
  TestMount mount(StoreIn(disk.path()), {});
  const int64_t accepted = AppendUntilRefused(OpenFile(mount / "f", O_WRONLY | O_CREAT),
                                              std::string(700'001, 'x'), ENOSPC);
  EXPECT_NE(accepted % 700'001, 0) << "the last write is a short one";
  mount.Remount();
  EXPECT_TRUE(ReadFile(mount / "f") == std::string(accepted, 'x'));
}

TEST_P(Room, NothingIsLostOnBtrfsWhichReportsNewDataAsFreeSpace) {
  TRUCE_SKIP_UNLESS(ScratchFilesystem::IsAvailable("btrfs"), "needs btrfs");
  const ScratchFilesystem disk("btrfs", MiB(200));
  TestMount mount(StoreIn(disk.path()), {});
  const int64_t accepted = AppendUntilRefused(OpenFile(mount / "f", O_WRONLY | O_CREAT),
                                              std::string(700'001, 'x'), ENOSPC);
  ASSERT_OK(Truce({"sync", mount.path()}));
  EXPECT_EQ(std::filesystem::file_size(mount / "f"), accepted);
}

TEST_P(Room, AUserGetsNoneOfTheBlocksReservedForRoot) {
  const ScratchFilesystem disk("ext4", MiB(40), "-m 40");
  TestMount mount(StoreIn(disk.path()), {"-o", "allow_other"});
  ASSERT_WORKS(chmod(mount.path().c_str(), 0777));
  for (const char* command : {"fallocate -l 22M a", "head -c 22M /dev/zero > b"}) {
    const ProcessResult result =
        Shell(fmt::format("cd '{}'; rm -f a; {}", mount.path().string(), command), AsUser(kNobody));
    EXPECT_NE(result.err.find(ErrnoText(ENOSPC)), std::string::npos) << command << result;
  }
  EXPECT_OK(Truce({"sync", mount.path()}));
  EXPECT_OK(Shell(fmt::format("head -c 12M /dev/zero > '{}/roots'", disk.path().string())));
}

TEST_P(Room, SpaceFromFallocateCanBeWrittenOnAFullDisk) {
  const ScratchFilesystem disk("ext4", MiB(40));
  TestMount mount(StoreIn(disk.path()), {});
  ASSERT_WORKS(
      fallocate(OpenFile(mount / "reserved", O_WRONLY | O_CREAT).get(), 0, 0, MiB(12).count()));
  mount.Remount();
  const std::string piece = RandomBytes(KiB(768), 1);
  AppendUntilRefused(OpenFile(mount / "filler", O_WRONLY | O_CREAT), piece, ENOSPC);
  AppendUntilRefused(OpenFile(disk.path() / "filler", O_WRONLY | O_CREAT), piece, ENOSPC);

  const Fd file = OpenFile(mount / "reserved", O_RDWR);
  for (Bytes at; at < MiB(12); at += KiB(768)) WriteAt(file, at.count(), piece);
  WriteAt(file, 5, "an overwrite");
  EXPECT_WORKS(fsync(file.get()));
}

TEST_P(Room, TheDaemonDoesNotKeepItsStartersSoftLimitOnFileSize) {
  const auto limit_files = [] {
    const rlimit limit{static_cast<rlim_t>(MiB(1).count()), RLIM_INFINITY};
    setrlimit(RLIMIT_FSIZE, &limit);
  };
  TestMount mount(GetParam(), {}, {.before_exec = limit_files});
  const std::string data = RandomBytes(MiB(2), 1);
  WriteFile(mount / "f", data);
  mount.Remount();
  EXPECT_TRUE(ReadFile(mount / "f") == data);
}

TEST_P(Room, TheCountOfInodesSuitsA32BitProgram) {
  const ScratchFilesystem disk("tmpfs", GiB(2048));
  const TestMount mount(StoreIn(disk.path()), {});
  struct statvfs space {};
  ASSERT_WORKS(statvfs(mount.path().c_str(), &space));
  EXPECT_LE(space.f_files, std::numeric_limits<uint32_t>::max());
  EXPECT_GT(space.f_ffree, 0);
}

TEST(Submount, AFullOneRefusesWritesAndTheRestOfTheStoreWorks) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir store;
  ASSERT_OK(
      Shell(fmt::format("mount -t tmpfs -o size=2M small '{}'", store.MakeDir("small").string())));
  const TestMount mount(store.path(), {});
  WriteFile(mount / "elsewhere", "first");
  const Fd file = OpenFile(mount / "small/f", O_WRONLY | O_CREAT);
  EXPECT_EQ(AppendUntilRefused(file, std::string(100'000, 'x'), ENOSPC), MiB(2).count());
  struct statvfs space {};
  ASSERT_WORKS(statvfs((mount / "small").c_str(), &space));
  EXPECT_EQ(space.f_bavail, 0);
  WriteFile(mount / "elsewhere", "second");
  EXPECT_OK(Truce({"sync", mount.path()}));
}

}  // namespace
}  // namespace truce::test
