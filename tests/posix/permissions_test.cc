// What users may do on a root daemon's mount, and a mount of an ordinary user's.

#include <sys/xattr.h>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

constexpr uid_t kAlice = 40001;
constexpr uid_t kBob = 40002;
constexpr gid_t kStaff = 40010;

class Permissions : public Mounted {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    Mounted::SetUp();
    if (!IsSkipped() && !HasFailure()) {
      ASSERT_WORKS(chmod(mount().path().c_str(), 01777));
    }
  }
  Argv Options() const override { return {"-o", "allow_other,suid"}; }

  ProcessResult As(uid_t user, const std::string& script) {
    return Run(script,
               AsUser(user, user == kAlice ? std::vector{user, kStaff} : std::vector{user}));
  }
  mode_t ModeOf(const std::string& name) { return StatOf(Path(name)).st_mode & ALLPERMS; }
};
TRUCE_ON_BOTH_STORES(Permissions);

TEST_P(Permissions, ANewFileBelongsToItsMakerAndKeepsOthersOut) {
  ASSERT_OK(As(kAlice, "umask 077; echo secret >file; mkdir directory; ln -s file link"));
  mount().Remount();
  for (const std::string name : {"file", "directory", "link"}) {
    EXPECT_EQ(StatOf(Path(name)).st_uid, kAlice);
    EXPECT_EQ(StatOf(Path(name)).st_gid, kAlice);
  }
  EXPECT_EQ(As(kAlice, "cat link").out, "secret\n");
  for (const std::string attempt :
       {"cat file", "cat link", "echo x >>file", "truncate -s 0 file", "chmod 666 file",
        "touch file", "rm -f file", "mv file mine", "ls directory", "touch directory/x"}) {
    EXPECT_FALSE(As(kBob, attempt).ok()) << attempt;
  }
  EXPECT_FALSE(As(kAlice, "chown 0 file").ok());
  EXPECT_EQ(ReadFile(Path("file")), "secret\n");
}

TEST_P(Permissions, SupplementaryGroupsCountAndASetgidDirectoryHandsOnItsOwn) {
  ASSERT_OK(Run(fmt::format("mkdir team; chgrp {} team; chmod 2770 team", kStaff)));
  ASSERT_OK(As(kAlice, "touch team/file; mkdir team/inner"));
  EXPECT_FALSE(As(kBob, "touch team/other").ok());
  EXPECT_EQ(StatOf(Path("team/file")).st_gid, kStaff);
  EXPECT_EQ(ModeOf("team/inner"), 02755);
}

TEST_P(Permissions, AChangeByAUserClearsSetuidAndOneByRootDoesNot) {
  const std::vector<std::string> changes{
      "echo x >>$f",
      "truncate -s 1 $f",
      ": >$f",
      "fallocate -l 9999 $f",
      "echo x | dd of=$f oflag=direct conv=notrunc",
      "python3 -c 'import os; os.copy_file_range(0, 1, 1)' <source 1<>$f"};
  WriteFile(Path("source"), "text");
  for (const std::string& change : changes) {
    ASSERT_OK(Run("f=file; echo text >$f; chmod 6777 $f; " + change));
    EXPECT_EQ(ModeOf("file"), 06777) << change;
    ASSERT_OK(As(kBob, "f=file; " + change));
    EXPECT_EQ(ModeOf("file"), 0777) << change;
  }
  ASSERT_OK(Run("echo unwritten >kept; chmod 6755 kept file; chown 1 file"));
  mount().Remount();
  EXPECT_EQ(ModeOf("file"), 0755);
  EXPECT_EQ(ModeOf("kept"), 06755);
}

TEST_P(Permissions, SetgidWithoutGroupExecuteSurvivesOnlyAChangeByAMemberOfTheGroup) {
  for (const std::string change : {"echo x >>f", "truncate -s 1 f", "fallocate -l 9999 f"}) {
    ASSERT_OK(Run(fmt::format("echo text >f; chgrp {} f; chmod 2666 f", kStaff)));
    ASSERT_OK(As(kAlice, change));
    EXPECT_EQ(ModeOf("f"), 02666) << change;
    ASSERT_OK(As(kBob, change));
    EXPECT_EQ(ModeOf("f"), 0666) << change;
  }
}

TEST_P(Permissions, AUserWhoMayNotChangeAFileCannotClearItsSetuid) {
  ASSERT_OK(Run("echo text >file; chmod 4755 file"));
  As(kBob, "python3 -c 'import os; os.chown(\"file\", -1, -1)'");
  EXPECT_EQ(ModeOf("file"), 04755);
}

TEST_P(Permissions, AWriteTakesAFilesCapabilitiesAway) {
  const std::string path = Path("file");
  const std::array<uint32_t, 5> capabilities{0x02000001, 1 << 13};
  const Fd file = OpenFile(path, O_WRONLY | O_CREAT);
  WriteAt(file, 0, "text");
  ASSERT_WORKS(fsetxattr(file.get(), "security.capability", &capabilities, 20, 0));
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(getxattr(path.c_str(), "security.capability", nullptr, 0), 20);
  WriteAt(file, 0, "more");
  EXPECT_FAILS(getxattr(path.c_str(), "security.capability", nullptr, 0), ENODATA);
}

TEST_P(Permissions, AclsGrantAreMaskedAndAreInherited) {
  TRUCE_NEEDS_PROGRAM("setfacl");
  ASSERT_OK(As(kAlice, fmt::format(R"(
    echo text >file; chmod 600 file; setfacl -m u:{0}:r file
    mkdir directory; setfacl -d -m u:{0}:rw,o::- directory
    umask 077; echo text >directory/heir)",
                                   kBob)));
  mount().Remount();
  EXPECT_EQ(ModeOf("file"), 0640);
  EXPECT_OK(As(kBob, "cat file; echo more >>directory/heir"));
  EXPECT_FALSE(As(kBob, "echo more >>file").ok());
  ASSERT_OK(As(kAlice, "chmod g-r file"));
  EXPECT_FALSE(As(kBob, "cat file").ok());
}

TEST_P(Permissions, SettingAnAclClearsSetgidOutsideTheFilesGroup) {
  TRUCE_NEEDS_PROGRAM("setfacl");
  ASSERT_OK(Run(fmt::format("touch a b; chown {0}:{2} a; chown {1}:{2} b; chmod 2755 a b", kAlice,
                            kBob, kStaff)));
  ASSERT_OK(As(kAlice, "setfacl -m u:1:r a"));
  ASSERT_OK(As(kBob, "setfacl -m u:1:r b"));
  EXPECT_EQ(ModeOf("a"), 02755);
  EXPECT_EQ(ModeOf("b"), 0755);
}

TEST_P(Permissions, TrustedAttributesAreHiddenFromUsers) {
  WriteFile(Path("file"), "");
  for (const char* name : {"trusted.a", "user.b"}) {
    ASSERT_WORKS(setxattr(Path("file").c_str(), name, "v", 1, 0));
  }
  EXPECT_EQ(As(kBob, "python3 -c 'import os; print(os.listxattr(\"file\"))'").out, "['user.b']\n");
}

TEST_P(Permissions, WithoutAllowOtherAMountIsItsOwnersAlone) {
  const TestMount closed(GetParam());
  WriteFile(closed / "file", "text");
  EXPECT_FALSE(Shell("cat " + (closed / "file").string(), AsUser(kBob)).ok());
}

TEST(RootDaemon, RightsThatAreTakenAwayInTheStoreEndOnTheMount) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"-o", "allow_other"});
  const auto allowed = [&](const std::string& script) {
    return Shell(fmt::format("cd '{}' && {}", mount.path().string(), script), AsUser(kBob)).ok();
  };
  ASSERT_OK(Shell(fmt::format("chmod 755 .; mkdir -m 777 d; touch mode acl d/f; chmod 640 acl; "
                              "setfacl -m u:{}:r acl",
                              kBob),
                  {.directory = mount.path()}));
  const std::vector<std::string> uses{"cat mode", "cat acl", "cat d/f", "mktemp -p d"};
  for (const std::string& use : uses) EXPECT_TRUE(allowed(use)) << use;
  ASSERT_OK(Shell("chmod 700 mode d; setfacl -b acl", {.directory = mount.store_path()}));
  for (const std::string& use : uses) EXPECT_TRUE(Eventually([&] { return !allowed(use); })) << use;
}

TEST(RootDaemon, FollowsNoLinkThatTakesADirectorysPlaceInTheStore) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  const std::filesystem::path outside = mount.scratch().MakeDir("outside");
  WriteFile(outside / "secret", "secret");
  std::filesystem::create_directory(mount / "d");
  const Fd directory = OpenFile(mount / "d", O_RDONLY);
  std::filesystem::remove(mount.store_path() / "d");
  std::filesystem::create_directory_symlink(outside, mount.store_path() / "d");
  EXPECT_LT(openat(directory.get(), "secret", O_RDONLY), 0);
  EXPECT_LT(mkdirat(directory.get(), "planted", 0755), 0);
  EXPECT_FALSE(std::filesystem::exists(outside / "planted"));
}

}  // namespace
}  // namespace truce::test
