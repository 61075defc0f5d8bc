// A directory store on a full disk, while another process writes to the same file there.

#include <sys/mount.h>

#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

class FullDirectory : public testing::Test {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
    ASSERT_WORKS(::mount("disk", disk_.c_str(), "tmpfs", 0, "size=128m"));
    scratch_.MakeDir("disk/store");
  }

  // Mounts with a file of this content, which is open beside the mount from the start.
  void Mount(std::string_view content, int flags_beside = 0) {
    WriteFile(disk_ / "store/f", content);
    beside_ = OpenFile(disk_ / "store/f", O_RDWR | flags_beside);
    mount_.emplace((disk_ / "store").string(), Argv{});
  }
  Fd Open(int flags) const { return OpenFile(*mount_ / "f", flags); }
  void Fill() const { Shell("cat /dev/zero >filler", {.directory = disk_}); }
  void Empty() const { std::filesystem::remove(disk_ / "filler"); }
  std::string Stored() const { return ReadAt(beside_, 0, MiB(1).count()); }
  static ssize_t Write(const Fd& file, std::string_view text) {
    return write(file.get(), text.data(), text.size());
  }
  static bool SyncsInTheEnd(const Fd& file) {
    return Eventually([&] { return fsync(file.get()) == 0; });
  }

  TempDir scratch_;
  const std::filesystem::path disk_ = scratch_.MakeDir("disk");
  Fd beside_;
  std::optional<TestMount> mount_;
};

TEST_F(FullDirectory, ARefusedWriteDoesNotUndoWhatOthersWriteThere) {
  Mount("----------");
  const Fd file = Open(O_RDWR);
  WriteAt(file, 0, "AA");
  WriteAt(file, 10, RandomBytes(KiB(64), 1));
  Fill();
  EXPECT_FAILS(fsync(file.get()), ENOSPC);
  EXPECT_FAILS(pwrite(file.get(), "CC", 2, 4), ENOSPC);
  WriteAt(beside_, 4, "bb");
  Empty();
  EXPECT_TRUE(SyncsInTheEnd(file));
  EXPECT_EQ(Stored().substr(0, 10), "AA--bb----");
}

TEST_F(FullDirectory, NorDoesARefusedAppend) {
  Mount(std::string(4096, '-'));
  const Fd appender = Open(O_WRONLY | O_APPEND);
  const Fd writer = Open(O_WRONLY);
  Fill();
  EXPECT_FAILS(Write(appender, std::string(100, 'A')), ENOSPC);
  Empty();
  WriteAt(beside_, 4096, "bb");
  WriteAt(writer, 4099, "C");
  ASSERT_WORKS(fsync(writer.get()));
  EXPECT_EQ(Stored().substr(4096), std::string("bb\0C", 4));
}

TEST_F(FullDirectory, AppendsThatGoStraightToTheStoreFollowThoseOfOthers) {
  Mount("-", O_APPEND);
  const Fd file = Open(O_WRONLY | O_APPEND);
  Fill();
  EXPECT_EQ(Write(beside_, "bbb"), 3);
  EXPECT_EQ(Write(file, "AAA"), 3);
  EXPECT_EQ(Write(beside_, "ccc"), 3);
  EXPECT_EQ(Write(file, "DDD"), 3);
  EXPECT_EQ(Stored(), "-bbbAAAcccDDD");
}

TEST_F(FullDirectory, AFailedDirectAppendCutsNothingOffButALaterTruncationDoes) {
  Mount("-", O_APPEND);
  const Fd file = Open(O_WRONLY | O_APPEND | O_DIRECT);
  Fill();
  EXPECT_EQ(Write(beside_, std::string(4095, 'b')), 4095);
  EXPECT_FAILS(Write(file, "AAA"), ENOSPC);
  EXPECT_EQ(Stored().size(), 4096);
  ASSERT_WORKS(ftruncate(file.get(), 0));
  EXPECT_EQ(Stored(), "");
}

TEST_F(FullDirectory, NorDoesItCutOffAnAppendThatWasMoved) {
  Mount("-", O_APPEND);
  const Fd direct = Open(O_WRONLY | O_APPEND | O_DIRECT);
  const Fd buffered = Open(O_WRONLY | O_APPEND);
  Fill();
  EXPECT_EQ(Write(beside_, "bbbbbb"), 6);
  EXPECT_EQ(Write(buffered, "A"), 1);
  EXPECT_EQ(Write(buffered, "C"), 1);
  // This fails, unless the kernel has learned the size meanwhile. Then a part of it fits.
  Write(direct, std::string(KiB(96).count(), 'D'));
  EXPECT_EQ(Stored().substr(0, 9), "-bbbbbbAC");
}

TEST_F(FullDirectory, WhatOthersAppendDoesNotPassForPartOfARefusedWrite) {
  Mount(std::string(4000, '-'), O_APPEND);
  const Fd file = Open(O_WRONLY | O_APPEND);
  Fill();
  EXPECT_EQ(Write(beside_, std::string(96, 'b')), 96);
  EXPECT_FAILS(Write(file, std::string(50, 'A')), ENOSPC);
}

TEST_F(FullDirectory, AnAppendThatWasSavedInPartIsNotRepeated) {
  WriteFile(disk_ / "store/f", "----------");
  mount_.emplace((disk_ / "store").string(), Argv{});
  const Fd file = Open(O_WRONLY | O_APPEND);
  const std::string data = RandomBytes(KiB(64), 1);
  EXPECT_EQ(Write(file, data), std::ssize(data));
  Fill();
  EXPECT_FAILS(fsync(file.get()), ENOSPC);
  beside_ = OpenFile(disk_ / "store/f", O_RDONLY);
  std::this_thread::sleep_for(std::chrono::milliseconds(500));  // The daemon notices that open.
  Empty();
  EXPECT_TRUE(SyncsInTheEnd(file));
  EXPECT_TRUE(Stored() == "----------" + data);
}

}  // namespace
}  // namespace truce::test
