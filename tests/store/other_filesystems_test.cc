// Stores on each kind of filesystem.

#include <dirent.h>

#include <cstdio>
#include <map>

#include "tests/posix/mounted.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

// The tests that need what a filesystem lacks, as a gtest filter.
const std::map<std::string, std::string> kUnsupported = {
    // Its symbolic links end at 1 KiB, and it answers EEXIST where others answer ENOTEMPTY.
    {"xfs", "*SymbolicLinksKeep*:*RenameObeys*:*WouldBreakTheTree/Directory"},
    // Its directories always have one link.
    {"btrfs", "*CountsLinks/Directory:*RenamesInEachMode/Directory"},
    // It cannot zero a range, and the kernel's cache is where its files are.
    {"tmpfs", "*AllocatesWith*/Directory:*FallocateGrows*:*KernelsCache*"},
    // It has no file handles, and takes whiteouts for its own.
    {"overlay", "*AnIdFinds*/Directory:*Whiteout/Directory"},
    // It has no xattrs, ACLs, holes, fallocate, flags, whiteouts, file handles or figures of space.
    {"ramfs",
     "*Xattr*/Directory:*Attributes*/Directory:*Acl*/Directory:*Capabilities*/Directory:"
     "*Hole*:*Sparse*/Directory:*llocate*/Directory:*MatchAModel*/Directory:*Flags*/Directory:"
     "*Whiteout/Directory:*AnIdFinds*/Directory:*ItsSpace*:*Statfs*:*KernelsCache*:"
     "*ClearsSetuidAndOne*:*SetgidWithoutGroupExecute*"},
};

class OtherFilesystem : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    TRUCE_SKIP_UNLESS(ScratchFilesystem::IsAvailable(GetParam()), "needs root and " + GetParam());
    disk_.emplace(GetParam(), GiB(1));
    ASSERT_WORKS(chmod(path().c_str(), 0755));
  }

  const std::filesystem::path& path() const { return disk_->path(); }

  // Runs those tests of another suite, with their stores on this filesystem.
  void ExpectToPass(const std::string& suite, const std::string& wanted,
                    const std::string& slow) const {
    const std::string filter =
        fmt::format("--gtest_filter={}-{}:{}", wanted, slow, kUnsupported.at(GetParam()));
    const ProcessResult result =
        RunProcess({fmt::format("{}/{}_test", TRUCE_SUITE_DIR, suite), filter, "--gtest_brief=1"},
                   4 * kPatience, {.environment = {"TRUCE_TEST_DIR=" + path().string()}});
    EXPECT_TRUE(result.ok()) << result.out << result.err;
    EXPECT_EQ(result.out.find(" 0 tests"), std::string::npos) << result.out;
  }

 private:
  std::optional<ScratchFilesystem> disk_;
};

INSTANTIATE_TEST_SUITE_P(Stores, OtherFilesystem,
                         testing::Values("xfs", "btrfs", "tmpfs", "overlay", "ramfs"),
                         [](const auto& run) { return run.param; });

TEST_P(OtherFilesystem, PassesTheStoreSuite) {
  ExpectToPass("store", "*AnyStore*",
               "*MoveThem/Volume:*ProgramsSaw/Volume:*MissesNothing*/Volume");
}

// A volume uses its filesystem in few ways, all of which the store suite covers.
TEST_P(OtherFilesystem, PassesThePosixSuiteAsADirectoryStore) {
  ExpectToPass("posix", "*/Files.*Directory:*/Names.*Directory:*/Permissions.*Directory",
               "*LargerThanTheBudget*:*Sqlite*:*Git*");
}

TEST_P(OtherFilesystem, OthersMayReadWhatItsModeAllows) {
  WriteFile(path() / "roots", "one ");
  WriteFile(path() / "users", "two");
  ASSERT_WORKS(chown((path() / "users").c_str(), kNobody, kNobody));
  ASSERT_WORKS(chmod((path() / "roots").c_str(), 0644));
  const TestMount mount(path(), {"-o", "allow_other"});
  const std::string script = fmt::format("cd '{}'; cat roots users", mount.path().string());
  EXPECT_EQ(Shell(script).out, "one two");
  EXPECT_EQ(Shell(script, AsUser(kNobody)).out, "one two");
}

TEST_P(OtherFilesystem, AListingEndsThoughItsFilesAreRenamedAndOthersListToo) {
  constexpr int kFiles = 300;
  const std::string stem(200, 'f');
  for (int i = 0; i < kFiles; ++i) WriteFile(path() / (stem + std::to_string(i)), "");
  const TestMount mount(path(), {});
  const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir(mount.path().c_str()), closedir);
  int seen = 0;
  while (const dirent* entry = readdir(directory.get())) {
    if (entry->d_name[0] == '.') continue;
    ASSERT_LT(++seen, 3 * kFiles);
    ASSERT_WORKS(
        rename((mount / entry->d_name).c_str(), (mount / (stem + std::to_string(-seen))).c_str()));
    if (seen % 100 == 0) {
      EXPECT_FALSE(std::filesystem::is_empty(mount.path()));
    }
  }
  EXPECT_GE(seen, kFiles);
}

}  // namespace
}  // namespace truce::test
