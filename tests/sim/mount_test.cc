// `--file-policy` and `truce trace` on real mounts.

#include <fcntl.h>
#include <gmock/gmock.h>
#include <unistd.h>

#include <csignal>
#include <random>

#include "tests/cli/cli.h"
#include "tests/sim/simulate.h"
#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

class Recording {
 public:
  explicit Recording(const TestMount& mount)
      : path_(mount.scratch() / "trace"),
        process_({BuiltProgram("truce"), "trace", mount.path(), "-o", path_}) {
    EXPECT_TRUE(Shows("budget", 1));
  }

  // Whether `word` comes to stand in it that many times.
  bool Shows(const std::string& word, int times) const {
    return Eventually([&] {
      const std::string text = ReadWholeFile(path_).value_or("");
      int found = 0;
      for (size_t at = 0; (at = text.find(' ' + word + ' ', at + 1)) != std::string::npos;) ++found;
      return found >= times;
    });
  }

  std::string Finish(int signal = SIGINT) {
    process_.Signal(signal);
    EXPECT_OK(process_.Finish(kPatience));
    return ReadFile(path_);
  }

 private:
  std::filesystem::path path_;
  Subprocess process_;
};

// Random reads and writes, and scans, of a file that is larger than the budget.
void ExpectRightBytes(const TestMount& mount, std::string model) {
  WriteFile(mount / "file", model);
  const Fd file(open((mount / "file").c_str(), O_RDWR));
  std::mt19937 random(1);
  std::string read(50'000, '\0');
  for (int i = 0; i < 300; ++i) {
    const size_t offset = random() % (model.size() - read.size());
    if (i % 4 == 0) {
      model.replace(offset, read.size(), read);
      ASSERT_EQ(pwrite(file.get(), read.data(), read.size(), offset), std::ssize(read));
    }
    ASSERT_EQ(pread(file.get(), read.data(), read.size(), offset), std::ssize(read));
    ASSERT_EQ(model.compare(offset, read.size(), read), 0);
  }
  ASSERT_EQ(ftruncate(file.get(), model.size() - 1'000'000), 0);
  EXPECT_TRUE(ReadFile(mount / "file") == model.substr(0, model.size() - 1'000'000));
  EXPECT_LE(mount.Stat("/file/resident_bytes"), mount.Stat("/budget_bytes"));
}

class FilePolicy : public testing::TestWithParam<const char*> {};

TEST_P(FilePolicy, KeepsTheBudgetAndEveryByteEvenWhileTraced) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"--memory", "16M", "--file-policy", GetParam()});
  Recording recording(mount);
  ExpectRightBytes(mount, RandomBytes(MiB(20), 1));
  EXPECT_GT(Simulated("file_reads", recording.Finish(), {"--policy=all", "--penalty=0"})[0], 0);
}

// One of each way to learn of references.
INSTANTIATE_TEST_SUITE_P(Live, FilePolicy,
                         testing::Values("mach", "mach25", "random", "aging", "mru", "s3fifo"));

// What the daemon reads from the store, and anything else that it reads, in MiB.
int64_t MebibytesRead(const TestMount& mount) {
  const std::string io = ReadWholeFile(fmt::format("/proc/{}/io", mount.pid())).value();
  return std::stoll(io.substr(io.find("rchar:") + 6)) >> 20;
}

TEST(FilePolicies, MruKeepsMostOfALoopAndFifoNone) {
  TRUCE_NEEDS_FUSE();
  const auto read_again = [](const char* policy) {
    const TempDir store;
    WriteFile(store / "table", std::string(MiB(52).count(), 'x'));
    const TestMount mount(store.path().string(), {"--memory", "48M", "--file-policy", policy});
    const std::string scan = "cat " + ShellQuote((mount / "table").native()) + " >/dev/null\n";
    EXPECT_OK(Shell(scan));
    const int64_t before = MebibytesRead(mount);
    EXPECT_OK(Shell(scan + scan));
    return MebibytesRead(mount) - before;
  };
  EXPECT_GE(read_again("fifo"), 100);
  EXPECT_LT(read_again("mru"), 70);
}

TEST(FilePolicies, MustBeLive) {
  const TempDir directory;
  for (const auto& [policy, cause] :
       {std::pair("opt", "future"), std::pair("lfu", "choose from")}) {
    EXPECT_TRUE(Refused(Truce({"mount", directory.MakeDir(policy), directory.path() / "m",
                               "--file-policy", policy}),
                        cause));
  }
}

TEST(Trace, SeesReadsThatTheKernelServes) {
  TRUCE_NEEDS_FUSE();
  TestMount mount;
  // A file that is written beside the mount is dropped from the cache when the daemon notices.
  WriteFile(mount / "hot", std::string(KiB(256).count(), 'x'));
  mount.Remount();
  ReadFile(mount / "hot");
  Recording recording(mount);
  ASSERT_TRUE(recording.Shows("cached", 1));
  EXPECT_TRUE(Eventually([&] {
    ReadFile(mount / "hot");
    return ReadFile(mount.scratch() / "trace").find("read") !=
           ReadFile(mount.scratch() / "trace").rfind("read");
  }));
  const std::string trace = recording.Finish(SIGTERM);
  EXPECT_GE(Simulated("file_reads", trace, {})[0], 128);
  EXPECT_EQ(Simulated("file_misses", trace, {})[0], 0);
}

TEST(Trace, RecordsPrograms) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("python3");
  const TestMount mount(StoreType::kDirectory, {"--memory", "128M"});
  Recording recording(mount);
  ASSERT_OK(RunProcess(mount.Managed({"python3", "-c",
                                      "import time\nheap = bytearray(b'x') * (40 << 20)\n"
                                      "for _ in range(15): time.sleep(0.1)"}),
                       kPatience));
  EXPECT_TRUE(recording.Shows("exit", 1));
  EXPECT_THAT(Simulated("page_outs", recording.Finish(), {"--memory=32M,128M", "--penalty=0"}),
              testing::ElementsAre(testing::Gt(2048), 0));
}

TEST(Trace, EndsOnTimeOrWithTheMountAndIsOneAtATime) {
  TRUCE_NEEDS_FUSE();
  TestMount mount;
  const Argv briefly = {"trace", mount.path(), "-o", "-", "--duration", "50ms"};
  EXPECT_THAT(Truce(briefly).out, testing::EndsWith("# end\n"));
  EXPECT_TRUE(Refused(Truce({"trace", mount.path(), "-o", "/dev/full"}), "No space left"));
  EXPECT_TRUE(Eventually([&] { return Truce(briefly).ok(); }));
  Recording recording(mount);
  EXPECT_TRUE(Refused(Truce(briefly), "another"));
  mount.Unmount();
  EXPECT_THAT(recording.Finish(/*signal=*/0), HasSubstr("# end\n"));
}

}  // namespace
}  // namespace truce::test
