// Mistakes that people make, and what they are told.

#include <gmock/gmock.h>

#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

class Mistakes : public testing::Test {
 protected:
  void SetUp() override { TRUCE_NEEDS_FUSE(); }

  ProcessResult Mount(Argv words) const {
    words.insert(words.begin(), "mount");
    return Truce(words, {.directory = dir_.path()});
  }

  // Both with and without --check, in the same words.
  void ExpectRefused(Argv words, const std::string& cause) const {
    const ProcessResult mounted = Mount(words);
    EXPECT_TRUE(Refused(mounted, cause));
    words.emplace_back("--check");
    EXPECT_EQ(Mount(words).err, mounted.err);
  }

  TempDir dir_;
  std::string store_ = dir_.MakeDir("store");
  std::string mountpoint_ = dir_.MakeDir("mnt");
};

TEST_F(Mistakes, CheckRefusesWhatMountRefuses) {
  ExpectRefused({"store", "mnt", "-o", "allow-other"}, R"(did you mean "allow_other"?)");
  ExpectRefused({"store", "mnt", "-o", "memroy=1G"}, R"(did you mean "memory"?)");
  ExpectRefused({"store", "mnt", "-o", "max_read=lots"}, "give a number");
  ExpectRefused({"store", "mnt", "--log-file", "none/log"}, "cannot open the log file");
  ExpectRefused({"store", "mnt", "--log-file", "store"}, "Is a directory");
  ExpectRefused({"store", "mnt", "--compression", "lz4"}, "a directory keeps plain files");
  ExpectRefused({"rocksdb:none/volume", "mnt"}, "cannot create the volume");
  WriteFile(dir_ / "store/file", "text");
  ExpectRefused({"rocksdb:store", "mnt"}, "not empty");
  const TestMount other;
  ExpectRefused({other / "none", "mnt"}, "No such file");
  ExpectRefused({"store", other.path()}, "is already mounted there");
  ExpectRefused({other.store(), "mnt"}, "is in use by the mount");
  ExpectRefused({"store", "mnt", "--join", other.path(), "--penalty", "1s"}, "of its own");
  EXPECT_EQ(MountsBelow(dir_.path()), 0);
}

TEST_F(Mistakes, EveryOptionThatCheckPassesMounts) {
  TRUCE_NEEDS_ROOT();
  const std::string options =
      "allow_other,async,default_permissions,dev,dirsync,exec,noatime,nodev,noexec,nosuid,ro,rw,"
      "suid,sync,fsname=x,subtype=y,memory=32M";
  ASSERT_OK(Mount({"store", "mnt", "-o", options}));
  EXPECT_OK(Truce({"umount", mountpoint_}));
  EXPECT_EQ(MountsBelow(dir_.path()), 0);
}

TEST_F(Mistakes, CoveringFilesGetsAWarning) {
  EXPECT_EQ(Mount({"store", "mnt", "--check"}).err, "");
  WriteFile(dir_ / "mnt/thesis", "text");
  const ProcessResult swapped = Mount({"store", "mnt", "--memory", "32M"});
  EXPECT_OK(swapped);
  EXPECT_THAT(swapped.err, testing::ContainsRegex("warning: .*/mnt are hidden.*swapped"));
  EXPECT_OK(Truce({"unmount", mountpoint_}));
  WriteFile(dir_ / "store/file", "text");
  EXPECT_THAT(Mount({"store", "mnt", "--check"}).err, testing::EndsWith("it is unmounted\n"));
}

TEST_F(Mistakes, AConfigFilePastALimitIsRefusedInWords) {
  const auto check = [&](const std::string& start, const std::string& part, int times,
                         const std::string& end) {
    std::string text = start;
    for (int i = 0; i < times; ++i) text += part;
    WriteFile(dir_ / "truce.toml", text + end);
    return Mount({"--check", "--config", "truce.toml"});
  };
  EXPECT_TRUE(Refused(check("", "a.", 200'000, "a = 1"), ":1: a line may have at most 256 dots"));
  EXPECT_TRUE(Refused(check("\n[", "a.", 200'000, "a]"), ":2: a line may have at most 256 dots"));
  EXPECT_TRUE(Refused(check("a = ", "[", 200'000, ""), "nested"));
  EXPECT_TRUE(Refused(check("", "[[mount]]\nstore = 'store'\n", 257, ""), "at most 256 mounts"));
  EXPECT_TRUE(Refused(check("", "# padding\n", 200'000, ""), "at most 1 MiB"));
}

TEST(Typing, HelpIsACommand) {
  EXPECT_EQ(Truce({"help"}).out, Truce({"--help"}).out);
  EXPECT_EQ(Truce({"help", "bench", "ifs"}).out, Truce({"bench", "ifs", "--help"}).out);
  EXPECT_EQ(Truce({"help", "run"}).out, Truce({"run", "--help"}).out);
  EXPECT_THAT(Truce({"help", "umount"}).out, HasSubstr("truce unmount"));
  EXPECT_TRUE(Refused(Truce({"help", "mouunt"}), R"(did you mean "mount"?)"));
}

TEST(Typing, AMistypedCommandOrFlagGetsASuggestion) {
  EXPECT_TRUE(Refused(Truce({"stauts"}), R"(did you mean "status"?)"));
  EXPECT_TRUE(Refused(Truce({"bench", "elastik"}), R"(did you mean "elastic"?)"));
  EXPECT_TRUE(Refused(Truce({"mount", "a", "--memroy", "1G"}), R"(did you mean "--memory"?)"));
  EXPECT_TRUE(Refused(Truce({"mount", "a", "--penalyt=1s"}), R"(did you mean "--penalty"?)"));
  EXPECT_TRUE(Refused(Truce({"xyzzy"}), R"(is not understood; see "truce --help")"));
}

}  // namespace
}  // namespace truce::test
