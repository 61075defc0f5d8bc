// The config file, from its errors to a reload, and mounts that share a daemon.

#include <gmock/gmock.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

constexpr const char* kMountA = "[[mount]]\nstore = 'store-a'\nmountpoint = 'a'\n";
constexpr const char* kMountB = "[[mount]]\nstore = 'rocksdb:volume'\nmountpoint = 'b'\n";

class ConfigFile : public testing::Test {
 protected:
  ConfigFile() {
    for (const char* name : {"store-a", "a", "b"}) dir_.MakeDir(name);
  }

  ProcessResult Check(const std::string& text, Argv flags = {}) const {
    WriteFile(file_, text);
    flags.insert(flags.begin(), {"mount", "--check", "--config", file_});
    return Truce(flags);
  }

  void Start(const std::string& text, Argv flags = {}) {
    WriteFile(file_, text);
    flags.insert(flags.begin(), {BuiltProgram("truce"), "mount", "-f", "--config", "truce.toml"});
    daemon_.emplace(flags, SpawnOptions{.directory = dir_.path()});
    ASSERT_TRUE(Eventually([&] { return Truce({"status", dir_ / "a"}).ok(); }));
  }

  // Returns what the daemon logs up to `last_words`.
  std::string Reload(const std::string& text, const std::string& last_words = "reloaded") {
    const size_t start = daemon_->ErrorOutput().size();
    WriteFile(file_, text);
    daemon_->Signal(SIGHUP);
    EXPECT_TRUE(
        Eventually([&] { return daemon_->ErrorOutput().find(last_words, start) != text.npos; }));
    return daemon_->ErrorOutput().substr(start);
  }

  nlohmann::json Status(const std::string& mount) const {
    return nlohmann::json::parse(Truce({"status", "--json", dir_ / mount}).out);
  }

  TempDir dir_;
  std::string file_ = dir_ / "truce.toml";
  std::optional<Subprocess> daemon_;
};

TEST_F(ConfigFile, FlagsWinAndPathsStartAtTheFile) {
  const std::string text = std::string("memory = '2GiB'\npenalty = '1h30m'\n") + kMountA;
  const std::string mount = fmt::format("{0}/store-a on {0}/a\n", dir_.path().string());
  EXPECT_EQ(Check(text).out, "memory 2 GiB, penalty 1h30m\n" + mount);
  EXPECT_EQ(Check(text, {"--penalty", "90s", "-o", "defaults,group,memory=1G,penalty=0"}).out,
            "memory 1 GiB, penalty 1m30s\n" + mount);
  EXPECT_THAT(Check(text, {dir_ / "store-a", dir_ / "b"}).out, testing::EndsWith("/b\n"));
}

TEST_F(ConfigFile, AnErrorGivesFileLineAndAWayOut) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"memroy = '1G'", R"(:2: unknown key "memroy"; did you mean "memory"?)"},
      {"swap_dir = '/var/tmp'", R"(did you mean "swap-dir"?)"},
      {"[[mounts]]", R"(did you mean "mount"?)"},
      {"colour = 'red'", "there are mount, adopt, memory, penalty"},
      {"memory = 'lots'", R"(:2: memory: "lots" is not a size; write one such as 384M)"},
      {"memory = 64", ":2: a budget of 4 KiB is too small"},
      {"memory = 2G", R"(write each setting as key = "value")"},
      {"penalty = ['1m']", R"(:2: penalty cannot be of type array; write penalty = "TIME")"},
      {"log-level = 'loud'", R"(:2: "loud" is not a log level)"},
      {"metrics = 70000", R"(:2: "70000" is not an address)"},
      {"metrics = '[::1]:9477'", "IPv4"},
      {"shared = true", ":2: shared is for one mount"},
      {"[[mount]]\nmemory = '1G'", ":3: memory is for all mounts"},
      {"[[mount]]\nmountpoint = 'b'", ":2: this mount has no store"},
      {"[[mount]]\nstore = 'rocksdb:volume'", "needs a mountpoint"},
      {"[[mount]]\nstore = 'none'\nmountpoint = 'b'", ":3: cannot use the store"},
      {"[[mount]]\nstore = 'store-a'\nmountpoint = 'a'", ":7: the mountpoint"},
  };
  for (const auto& [line, complaint] : cases) {
    const ProcessResult result = Check("# A comment\n" + line + "\n" + kMountA);
    EXPECT_TRUE(Refused(result, complaint)) << line;
    EXPECT_THAT(result.err, HasSubstr(file_));
  }
  EXPECT_TRUE(Refused(Check("[mount]\nstore = 'a'"), ":1: start each mount with [[mount]]"));
  EXPECT_TRUE(Refused(Check(""), "names no mount"));
  EXPECT_TRUE(Refused(Truce({"mount", "--config", dir_.path()}), "is no config file"));
}

TEST_F(ConfigFile, ABomAndCrlfReadTheSameAndUtf16IsNamed) {
  const std::string text =
      "memory = '1G'\r\n[[mount]]\r\nstore = 'store-a'\r\nmountpoint = 'a'\r\n";
  EXPECT_THAT(Check("\xef\xbb\xbf" + text).out, testing::StartsWith("memory 1 GiB"));
  std::string wide;
  for (const char letter : text) wide += {letter, '\0'};
  EXPECT_TRUE(Refused(Check("\xff\xfe" + wide), "UTF-16"));
  EXPECT_TRUE(Refused(Check(wide), "UTF-16"));
  EXPECT_TRUE(Refused(Check("# caf\xe9\n" + text), "save the file as UTF-8"));
}

TEST_F(ConfigFile, SighupReloadsUnderTheFlagsAndABadFileChangesNothing) {
  TRUCE_NEEDS_FUSE();
  Start(std::string("memory = '64M'\n") + kMountA, {"--penalty", "7s"});
  Reload(std::string("memory = '48M'\npenalty = 1\n") + kMountA);
  EXPECT_EQ(Status("a")["budget_bytes"], MiB(48).count());
  EXPECT_EQ(Status("a")["penalty_seconds"], 7);
  EXPECT_THAT(Reload(std::string("memory = '32M'\ngroup = 'no-such'\n") + kMountB, "stay as"),
              HasSubstr("truce.toml:2: there is no group"));
  EXPECT_EQ(Status("a")["budget_bytes"], MiB(48).count());
  EXPECT_EQ(MountsBelow(dir_.path()), 1);
}

TEST_F(ConfigFile, MountsComeAndGoWithTheFile) {
  TRUCE_NEEDS_FUSE();
  Start(kMountA);
  WriteFile(dir_ / "a/file", "text");
  Reload(std::string(kMountA) + kMountB);
  EXPECT_EQ(Status("b")["pid"], daemon_->pid());
  EXPECT_THAT(Reload(std::string(kMountB) + "options = ['ro']"), HasSubstr("mounted again"));
  EXPECT_EQ(ReadFile(dir_ / "store-a/file"), "text");
  EXPECT_EQ(MountsBelow(dir_ / "a"), 0);
  daemon_->Signal(SIGTERM);
  EXPECT_OK(daemon_->Finish(kPatience));
  EXPECT_EQ(MountsBelow(dir_.path()), 0);
}

TEST_F(ConfigFile, AReloadThatFailsInPartDoesNotClaimSuccess) {
  TRUCE_NEEDS_FUSE();
  Start(kMountA);
  EXPECT_THAT(Reload(std::string(kMountA) + kMountB + "options = ['allow-other']", "stay as"),
              HasSubstr(R"(did you mean "allow_other"?)"));
  const Fd in_use(open((dir_ / "a").c_str(), O_RDONLY | O_CLOEXEC));
  EXPECT_THAT(Reload(kMountB, "only partly in effect"), HasSubstr("it is busy"));
  EXPECT_THAT(daemon_->ErrorOutput(), testing::Not(HasSubstr("reloaded")));
}

TEST_F(ConfigFile, IfOneMountFailsNoneStays) {
  TRUCE_NEEDS_FUSE();
  WriteFile(file_, std::string(kMountA) + kMountB + "options = 'nonsense'");
  EXPECT_TRUE(Refused(Truce({"mount", "--config", file_}), "truce.toml:7: cannot mount"));
  EXPECT_EQ(MountsBelow(dir_.path()), 0);
}

TEST(Join, EachMountEndsOnItsOwnAndTheLastEndsTheDaemon) {
  TRUCE_NEEDS_FUSE();
  TestMount first;
  const TempDir& dir = first.scratch();
  const Argv join = {"mount", "rocksdb:volume", dir.MakeDir("second"), "--join", "mnt"};
  for (const std::string unmount : {"fusermount3 -u", "$TRUCE unmount"}) {
    ASSERT_OK(Truce(join, {.directory = dir.path()}));
    EXPECT_EQ(first.Status()["mounts"].size(), 2);
    EXPECT_OK(Shell("echo line >>second/file; " + unmount + " second",
                    {{"TRUCE=" + BuiltProgram("truce")}, dir.path()}));
  }
  ASSERT_OK(Truce(join, {.directory = dir.path()}));
  EXPECT_OK(Truce({"unmount", first.path()}));
  EXPECT_EQ(ReadFile(dir / "second/file"), "line\nline\n");
  EXPECT_OK(Truce({"unmount", dir / "second"}));
  EXPECT_OK(first.AwaitExit());
}

// Each mount gets a file as large as the budget. The kernel's own figures judge the result.
TEST(Join, TwoMountsAndAProgramStayInsideOneBudget) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  constexpr Bytes kBudget = MiB(64);
  const TestMount first;
  const TempDir& dir = first.scratch();
  ASSERT_OK(Truce({"mount", "rocksdb:volume", dir.MakeDir("second"), "--join", "mnt"},
                  {.directory = dir.path()}));
  auto program = InteractiveProgram::Start(
      {BuiltProgram("truce"), "run", "--mount", dir / "second", BuiltProgram("truce-interactive")},
      MiB(24));
  ASSERT_OK(program);
  ASSERT_TRUE(Eventually([&] { return first.Stat("/vm/resident_bytes") >= MiB(24).count(); }));
  const ProcessResult cached = Shell(R"(
    head -c 64M /dev/urandom | tee mnt/file >second/file
    cmp mnt/file second/file
    fincore --bytes --noheadings --output RES mnt/file second/file store/file volume/* 2>/dev/null |
      awk '{ sum += $1 } END { print sum }' || true)",
                                     {.directory = dir.path()});
  ASSERT_OK(cached);
  const Bytes in_kernel(std::stoll(cached.out));
  const Bytes heap = ProcessMemory(program->pid(), "RssAnon");
  EXPECT_GT(in_kernel, MiB(4));
  EXPECT_GE(heap, MiB(24));
  EXPECT_LE(in_kernel + heap + ProcessMemory(first.pid(), "RssAnon"), kBudget * 11 / 10);
  EXPECT_EQ(first.Status()["processes"].size(), 1);
  EXPECT_OK(program->Finish());
}

TEST(Join, RefusesWhatCannotShareADaemon) {
  TRUCE_NEEDS_FUSE();
  const TestMount first;
  const std::string store = first.scratch().MakeDir("other");
  const std::string second = first.scratch().MakeDir("second");
  const auto join = [&](Argv words) {
    words.insert(words.begin(), {"mount", "--join", first.path()});
    return Truce(words);
  };
  EXPECT_TRUE(Refused(join({store, second, "--memory", "1G"}), "no memory of its own"));
  EXPECT_TRUE(Refused(join({first.path(), second}), "overlap"));
  EXPECT_TRUE(Refused(join({first.store(), second}), "is in use by the mount"));
  EXPECT_TRUE(Refused(join({store, first.path()}), "is already mounted there"));
  EXPECT_TRUE(Refused(join({store, second, "-o", "nonsense"}), "nonsense"));
  EXPECT_TRUE(Refused(Truce({"mount", store, second, "--join", "/usr"}), "not a Truce mount"));
  EXPECT_EQ(first.Status()["mounts"].size(), 1);
}

}  // namespace
}  // namespace truce::test
