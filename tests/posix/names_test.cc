// Directories, links, special files and extended attributes.

#include <dirent.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <cstdio>
#include <set>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

class Names : public Mounted {
 protected:
  int Rename(const std::string& from, const std::string& to, unsigned flags = 0) {
    return renameat2(AT_FDCWD, Path(from).c_str(), AT_FDCWD, Path(to).c_str(), flags);
  }

  std::multiset<std::string> Listing(const std::string& directory = "") {
    std::multiset<std::string> names;
    for (const fs::directory_entry& entry : fs::directory_iterator(Path(directory))) {
      names.insert(entry.path().filename());
    }
    return names;
  }
};
TRUCE_ON_BOTH_STORES(Names);

TEST_P(Names, HardLinksAreOneFile) {
  WriteFile(Path("a"), "one");
  ASSERT_WORKS(link(Path("a").c_str(), Path("b").c_str()));
  WriteAt(OpenFile(Path("b"), O_WRONLY), 3, " file");
  EXPECT_EQ(ReadFile(Path("a")), "one file");
  EXPECT_EQ(StatOf(Path("a")).st_nlink, 2);
  EXPECT_EQ(StatOf(Path("a")).st_ino, StatOf(Path("b")).st_ino);
  ASSERT_WORKS(unlink(Path("b").c_str()));
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("a")), "one file");
  EXPECT_EQ(StatOf(Path("a")).st_nlink, 1);
}

TEST_P(Names, SymbolicLinksKeepTheirTargets) {
  const std::string longest(4095, 't');
  WriteFile(Path("file"), "text");
  fs::create_symlink("file", Path("near"));
  fs::create_symlink(longest, Path("long"));
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("near")), "text");
  EXPECT_EQ(fs::read_symlink(Path("long")), longest);
  EXPECT_EQ(StatOf(Path("long")).st_size, 4095);
}

TEST_P(Names, SpecialFilesKeepTheirTypes) {
  TRUCE_NEEDS_ROOT();
  const dev_t device = makedev(300, 70'000);
  const std::set<mode_t> types{S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK, S_IFREG};
  for (const mode_t type : types) {
    ASSERT_WORKS(mknod(Path(std::to_string(type)).c_str(), type | 0640, device));
  }
  mount().Remount();
  for (const mode_t type : types) {
    const struct stat found = StatOf(Path(std::to_string(type)));
    EXPECT_EQ(found.st_mode, type | 0640);
    EXPECT_EQ(found.st_rdev, type == S_IFCHR || type == S_IFBLK ? device : 0);
  }
  EXPECT_EQ(Run("mkfifo pipe; echo through >pipe & cat pipe").out, "through\n");
}

TEST_P(Names, RenameObeysItsFlags) {
  WriteFile(Path("a"), "A");
  WriteFile(Path("b"), "B");
  fs::create_directories(Path("full/inside"));
  fs::create_directory(Path("empty"));
  EXPECT_FAILS(Rename("a", "b", RENAME_NOREPLACE), EEXIST);
  EXPECT_FAILS(Rename("a", "missing", RENAME_EXCHANGE), ENOENT);
  EXPECT_FAILS(Rename("empty", "full"), ENOTEMPTY);
  EXPECT_FAILS(Rename("full", "full/inside/deeper"), EINVAL);
  EXPECT_WORKS(Rename("a", "b", RENAME_EXCHANGE));
  EXPECT_WORKS(Rename("a", "full", RENAME_EXCHANGE));
  EXPECT_WORKS(Rename("a", "empty"));
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("b")), "A");
  EXPECT_EQ(ReadFile(Path("full")), "B");
  EXPECT_EQ(Listing("empty"), std::multiset<std::string>{"inside"});
}

TEST_P(Names, AFileIsWrittenBackAfterItsDirectoryHasMoved) {
  fs::create_directories(Path("from/deep"));
  WriteFile(Path("from/deep/f"), "text");
  ASSERT_WORKS(Rename("from", "to"));
  mount().Remount();
  EXPECT_EQ(ReadFile(Path("to/deep/f")), "text");
}

TEST_P(Names, AreAnyBytesUpToTheLongest) {
  const std::multiset<std::string> names{"\xff\xfe not UTF-8",    "new\nline", " ", "...", "a\\b,c",
                                         std::string(255, '\xe9')};
  for (const std::string& name : names) WriteFile(Path(name), name);
  const std::string too_long = Path(std::string(256, 'n'));
  EXPECT_FAILS(open(too_long.c_str(), O_WRONLY | O_CREAT, 0644), ENAMETOOLONG);
  EXPECT_FAILS(access(too_long.c_str(), F_OK), ENAMETOOLONG);
  mount().Remount();
  EXPECT_EQ(Listing(), names);
  for (const std::string& name : names) EXPECT_EQ(ReadFile(Path(name)), name);
}

TEST_P(Names, InodeNumbersSurviveRenameAndRemountAndAgreeWithTheListing) {
  WriteFile(Path("a"), "");
  WriteFile(Path("other"), "");
  const ino_t number = StatOf(Path("a")).st_ino;
  EXPECT_NE(number, StatOf(Path("other")).st_ino);
  ASSERT_WORKS(Rename("a", "b"));
  mount().Remount();
  DIR* directory = opendir(mount().path().c_str());
  ino_t listed = 0;
  while (const dirent* entry = readdir(directory)) {
    if (std::string(entry->d_name) == "b") listed = entry->d_ino;
  }
  closedir(directory);
  EXPECT_EQ(listed, number);
  EXPECT_EQ(StatOf(Path("b")).st_ino, number);
}

TEST_P(Names, AListingMissesNothingWhileItsNamesAreRemoved) {
  constexpr int kFiles = 1200;
  for (int i = 0; i < kFiles; ++i) {
    ASSERT_WORKS(mknod(Path(std::string(240, 'n') + std::to_string(i)).c_str(), S_IFREG | 0644, 0));
  }
  EXPECT_EQ(Listing().size(), kFiles);
  EXPECT_EQ(Listing().size(), kFiles);
  int removed = 0;
  for (const fs::directory_entry& entry : fs::directory_iterator(mount().path()))
    removed += fs::remove(entry);
  EXPECT_EQ(removed, kFiles);
  EXPECT_TRUE(Listing().empty());
}

TEST_P(Names, ExtendedAttributesAreSetListedAndRemoved) {
  const std::string path = Path("f");
  const std::string value("bi\0nary", 7);
  WriteFile(path, "");
  EXPECT_FAILS(setxattr(path.c_str(), "user.a", "", 0, XATTR_REPLACE), ENODATA);
  ASSERT_WORKS(setxattr(path.c_str(), "user.a", value.data(), value.size(), XATTR_CREATE));
  EXPECT_FAILS(setxattr(path.c_str(), "user.a", "", 0, XATTR_CREATE), EEXIST);
  mount().Remount();
  std::string buffer(100, '?');
  EXPECT_EQ(getxattr(path.c_str(), "user.a", nullptr, 0), 7);
  EXPECT_FAILS(getxattr(path.c_str(), "user.a", buffer.data(), 6), ERANGE);
  EXPECT_EQ(buffer.substr(0, getxattr(path.c_str(), "user.a", buffer.data(), 100)), value);
  EXPECT_EQ(buffer.substr(0, listxattr(path.c_str(), buffer.data(), 100)),
            std::string("user.a\0", 7));
  ASSERT_WORKS(removexattr(path.c_str(), "user.a"));
  EXPECT_FAILS(getxattr(path.c_str(), "user.a", nullptr, 0), ENODATA);
}

TEST_P(Names, GitClonesAndChecksARepository) {
  TRUCE_NEEDS_PROGRAM("git");
  ASSERT_OK(Run(R"(
    export GIT_CONFIG_GLOBAL=/dev/null
    git init -q origin
    for i in $(seq 50); do head -c $((i * 997)) /dev/urandom >origin/$i; done
    git -C origin add .
    git -C origin -c user.name=test -c user.email=test@localhost commit -qm files
    git clone -q origin linked
    git clone -q --no-local origin packed)"));
  mount().Remount();
  const ProcessResult checked = Run(
      "for clone in linked packed; do git -C $clone fsck --full; git -C $clone status -s; done");
  EXPECT_OK(checked);
  EXPECT_EQ(checked.out, "");
}

}  // namespace
}  // namespace truce::test
