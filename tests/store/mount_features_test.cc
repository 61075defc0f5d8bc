// File handles, O_TMPFILE, overlays and chattr, through a real mount.

#include <absl/cleanup/cleanup.h>
#include <sys/statvfs.h>

#include <array>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

class Features : public Mounted {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    Mounted::SetUp();
  }
};
TRUCE_ON_BOTH_STORES(Features);

class KernelHandle {
 public:
  explicit KernelHandle(const std::string& path) {
    get()->handle_bytes = MAX_HANDLE_SZ;
    int mount = 0;
    EXPECT_WORKS(name_to_handle_at(AT_FDCWD, path.c_str(), get(), &mount, 0));
  }

  int Open(const std::string& mountpoint, int flags) {
    const Fd mount = OpenFile(mountpoint, O_RDONLY);
    return open_by_handle_at(mount.get(), get(), flags | O_CLOEXEC);
  }

 private:
  file_handle* get() { return reinterpret_cast<file_handle*>(space_.data()); }

  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> space_{};
};

TEST_P(Features, AFileHandleOutlastsARemountAndOpensNoOtherFile) {
  ASSERT_OK(Run("mkdir -p a/b; echo kept > a/b/kept; echo gone > gone"));
  KernelHandle kept(Path("a/b/kept"));
  KernelHandle gone(Path("gone"));
  KernelHandle directory(Path("a/b"));
  ASSERT_OK(Run("rm gone; mv a c"));
  mount().Remount();
  ASSERT_OK(Run("echo other > other"));

  EXPECT_FAILS(gone.Open(mount().path(), O_RDONLY), ESTALE);
  const Fd file(kept.Open(mount().path(), O_RDWR));
  EXPECT_EQ(ReadAt(file, 0, 99), "kept\n");
  WriteAt(file, 0, "held");
  const Fd parent(directory.Open(mount().path(), O_RDONLY));
  EXPECT_EQ(ReadAt(Fd(openat(parent.get(), "../b/kept", O_RDONLY | O_CLOEXEC)), 0, 99), "held\n");
}

TEST_P(Features, AnUnnamedFileIsFilledAndThenPublished) {
  {
    const Fd file = OpenFile(mount().path(), O_TMPFILE | O_RDWR, 0666);
    WriteAt(file, 0, "whole");
    EXPECT_EQ(StatOf(file).st_nlink, 0);
    EXPECT_TRUE(std::filesystem::is_empty(mount().path()));
    ASSERT_WORKS(linkat(file.get(), "", AT_FDCWD, Path("published").c_str(), AT_EMPTY_PATH));
    WriteAt(OpenFile(mount().path(), O_TMPFILE | O_WRONLY), 0, "dropped");
  }
  mount().Remount();
  EXPECT_EQ(Run("stat -c '%n %a %h' *; cat *").out, "published 644 1\nwhole");
}

TEST_P(Features, HoldsTheUpperLayerOfAnOverlay) {
  EXPECT_OK(Run(R"sh(
    mkdir lower upper work top; echo a > lower/a; echo b > lower/b
    mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work o top
    echo more >> top/a; mv top/b top/c; test ! -e top/b; umount top
    test -c upper/b; test "$(cat upper/a upper/c | xargs)" = "a more b")sh"));
}

TEST_P(Features, ChattrProtectsAFileAndLosesNothingThatWasWritten) {
  TRUCE_NEEDS_PROGRAM("chattr");
  const absl::Cleanup unprotect = [&] { EXPECT_OK(Run("chattr -ia fixed log")); };
  ASSERT_OK(
      Run("echo unsaved > fixed; echo one > log; chattr +i fixed; chattr +a log; echo two >> log"));
  EXPECT_FAILS(open(Path("fixed").c_str(), O_WRONLY | O_APPEND), EPERM);
  EXPECT_FAILS(open(Path("log").c_str(), O_WRONLY), EPERM);
  EXPECT_FAILS(unlink(Path("fixed").c_str()), EPERM);
  {
    const Fd log = OpenFile(Path("log"), O_WRONLY | O_APPEND);
    ASSERT_WORKS(fcntl(log.get(), F_SETFL, 0));
    EXPECT_FAILS(pwrite(log.get(), "x", 1, 0), EPERM);
  }
  mount().Remount();
  EXPECT_EQ(Run("echo three >> log; cat fixed log").out, "unsaved\none\ntwo\nthree\n");
  EXPECT_OK(
      Run("lsattr -l fixed | grep Immutable; mkdir d; chattr +d d; lsattr -ld d | grep No_Dump"));
}

}  // namespace
}  // namespace truce::test
