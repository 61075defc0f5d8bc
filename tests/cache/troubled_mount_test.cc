// Real mounts whose store fills up, fails and stalls.
//
// TRUCE_TROUBLE_SEED and TRUCE_TROUBLE_ROUNDS vary and lengthen the random test.

#include <gmock/gmock.h>
#include <sys/mman.h>

#include <atomic>
#include <random>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

int SettingOr(const char* name, int fallback) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoi(text) : fallback;
}

// Stores `data` to a mapping by way of read(2), which stops short where a plain store would get
// SIGBUS. Returns how much it has stored.
int64_t StoreToMapping(const Mapping& mapping, int64_t at, std::string_view data) {
  const Fd source(memfd_create("data", MFD_CLOEXEC));
  WriteAt(source, 0, data);
  return std::max<int64_t>(pread(source.get(), &mapping.bytes()[at], data.size(), 0), 0);
}

// Changes a few files at random, and remembers every byte that it was not told had failed.
class RandomWriter {
 public:
  RandomWriter(std::filesystem::path directory, uint64_t seed)
      : directory_(std::move(directory)), random_(seed), noise_(RandomBytes(MiB(2), seed)) {
    for (File& file : files_) {
      file.name = NewName();
      file.fd = OpenFile(directory_ / file.name, O_RDWR | O_CREAT);
    }
    thread_ = std::jthread([this](const std::stop_token& stop) {
      for (; !stop.stop_requested(); ++steps_) Step(files_[Below(std::ssize(files_))]);
    });
  }

  int errors() const { return errors_; }
  bool GoesOnFor(int steps) const {
    const int goal = steps_ + steps;
    return Eventually([&] { return steps_ >= goal; }, kPatience);
  }

  void StopAndClose() {
    thread_ = {};
    for (File& file : files_) file.fd = Fd();
  }

  void CheckFiles() const {
    for (const File& file : files_) {
      const std::string content = ReadFile(directory_ / file.name);
      EXPECT_EQ(content.size(), file.bytes.size()) << file.name;
      Compare(file, 0, content);
    }
  }

 private:
  static constexpr int64_t kLargestFile = MiB(8).count();

  struct File {
    std::string name;
    Fd fd;
    std::string bytes;
    std::string doubtful;  // Not 0 for each byte that a failed call may have changed.
  };

  int64_t Below(int64_t limit) { return static_cast<int64_t>(random_() % limit); }
  std::string NewName() { return "file" + std::to_string(names_++); }
  bool Worked(bool worked) {
    if (!worked) ++errors_;
    return worked;
  }

  void Step(File& file) {
    const int64_t offset = Below(kLargestFile);
    const std::string data = noise_.substr(Below(MiB(1).count()), 1 + Below(1 << (8 + Below(13))));
    const int64_t choice = Below(100);
    if (choice < 35) {
      Write(file, offset, data);
    } else if (choice < 65) {
      Store(file, offset, data);
    } else if (choice < 85) {
      std::string read(data.size(), '\0');
      const ssize_t size = pread(file.fd.get(), read.data(), read.size(), offset);
      if (Worked(size >= 0)) Compare(file, offset, read.substr(0, size));
    } else if (choice < 92) {
      if (Worked(ftruncate(file.fd.get(), offset) == 0)) Resize(file, offset, /*doubtful=*/false);
    } else if (choice < 97) {
      const std::string name = NewName();
      if (Worked(rename((directory_ / file.name).c_str(), (directory_ / name).c_str()) == 0)) {
        file.name = name;
      }
    } else {
      Worked(fsync(file.fd.get()) == 0);
    }
  }

  void Write(File& file, int64_t offset, const std::string& data) {
    const int64_t written =
        std::max<int64_t>(pwrite(file.fd.get(), data.data(), data.size(), offset), 0);
    if (written > 0 && offset + written > std::ssize(file.bytes)) {
      Resize(file, offset + written, /*doubtful=*/false);
    }
    if (!Worked(written == std::ssize(data))) {
      struct statx status {};
      ASSERT_WORKS(
          statx(file.fd.get(), "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &status));
      ASSERT_GE(status.stx_size, file.bytes.size());
      Resize(file, static_cast<int64_t>(status.stx_size), /*doubtful=*/true);
    }
    Record(file, offset, data, written);
  }

  void Store(File& file, int64_t offset, std::string_view data) {
    if (offset >= std::ssize(file.bytes)) return;
    data = data.substr(0, file.bytes.size() - offset);
    const int64_t stored = StoreToMapping(Mapping(file.fd, std::ssize(file.bytes)), offset, data);
    Worked(stored == std::ssize(data));
    Record(file, offset, data, stored);
  }

  static void Resize(File& file, int64_t size, bool doubtful) {
    file.bytes.resize(size);
    file.doubtful.resize(size, doubtful ? 1 : 0);
  }

  // The first `accepted` bytes of `data` are in the file, and the rest may be.
  static void Record(File& file, int64_t offset, std::string_view data, int64_t accepted) {
    const int64_t length = std::min(std::ssize(data), std::ssize(file.bytes) - offset);
    if (length <= 0) return;
    data.copy(&file.bytes[offset], accepted);
    file.doubtful.replace(offset, length, length, 1);
    file.doubtful.replace(offset, accepted, accepted, 0);
  }

  static void Compare(const File& file, int64_t offset, const std::string& read) {
    if (read.empty()) return;
    ASSERT_LE(offset + read.size(), file.bytes.size());
    if (file.bytes.compare(offset, read.size(), read) == 0) return;
    for (size_t i = 0; i < read.size(); ++i) {
      if (read[i] != file.bytes[offset + i] && file.doubtful[offset + i] == 0) {
        FAIL() << file.name << " has a wrong byte at " << offset + i;
      }
    }
  }

  const std::filesystem::path directory_;
  std::mt19937_64 random_;
  const std::string noise_;
  std::array<File, 4> files_;
  int names_ = 0;
  std::atomic<int> steps_ = 0;
  std::atomic<int> errors_ = 0;
  std::jthread thread_;
};

// A mount whose store is on a small disk of its own.
class TroubledMount : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
    TRUCE_NEEDS_PROGRAM("mkfs.ext4");
    ASSERT_OK(
        Run("truncate -s 192M image; mkfs.ext4 -q image; mkdir disk; mount -o loop image disk"));
    scratch_.AtCleanup("fsfreeze -u " + ShellQuote((scratch_ / "disk").string()));
    const std::string prefix = GetParam() == StoreType::kRocksDb ? "rocksdb:" : "";
    mount_.emplace(prefix + scratch_.MakeDir("disk/store").string(), Argv{"--memory", "32M"});
  }

  ProcessResult Run(const std::string& script) {
    return Shell(script, {{"TRUCE=" + BuiltProgram("truce")}, scratch_.path()});
  }
  void FillDisk() {
    EXPECT_OK(Run(R"sh(
      touch disk/filler
      grow() { fallocate -o "$(stat -c %s disk/filler)" -l "$1" disk/filler; }
      # A volume frees its reserve meanwhile, so go back to large steps.
      while grow 16M || grow 1M || grow 64K || grow 4K; do :; done)sh"));
  }
  void EmptyDisk() { EXPECT_OK(Run("rm disk/filler; sync -f disk")); }
  bool SyncsInTheEnd() {
    return Eventually([&] { return Truce({"sync", mount_->path()}).ok(); });
  }

  TempDir scratch_;
  std::optional<TestMount> mount_;
};
TRUCE_ON_BOTH_STORES(TroubledMount);

TEST_P(TroubledMount, StoresToAMappingSurviveAFullStoreOrFailWithSigbus) {
  TestMount& mount = *mount_;
  const std::string data = RandomBytes(MiB(64), 1);
  int64_t stored = 0;
  {
    const Fd file = OpenFile(mount / "f", O_RDWR | O_CREAT);
    ASSERT_WORKS(ftruncate(file.get(), std::ssize(data)));
    FillDisk();
    const Mapping mapping(file, std::ssize(data));
    stored = StoreToMapping(mapping, 0, data);
    EXPECT_GE(Bytes(stored), MiB(8));
    EXPECT_LE(Bytes(stored), MiB(48));
    EXPECT_TRUE(mapping.Get(0, MiB(1).count()) == data.substr(0, MiB(1).count()));
    EXPECT_FAILS(fsync(file.get()), ENOSPC);
    EmptyDisk();
  }
  EXPECT_TRUE(SyncsInTheEnd());
  mount.Remount();
  EXPECT_TRUE(ReadFile(mount / "f").substr(0, stored) == data.substr(0, stored));
}

TEST_P(TroubledMount, EveryByteReadsBackOrItsWriterWasToldAndTheOtherMountSeesNoError) {
  const std::string join =
      "$TRUCE mount healthy-store healthy --join " + ShellQuote(mount_->path().string());
  ASSERT_OK(Run("mkdir healthy-store healthy; " + join));
  const int seed = SettingOr("TRUCE_TROUBLE_SEED", 1);
  RandomWriter troubled(mount_->path(), 2 * seed);
  RandomWriter healthy(scratch_ / "healthy", 2 * seed + 1);
  const auto expect_both_to_go_on = [&] {
    EXPECT_TRUE(troubled.GoesOnFor(100));
    EXPECT_TRUE(healthy.GoesOnFor(20));
  };
  for (int round = SettingOr("TRUCE_TROUBLE_ROUNDS", 1); round > 0 && !HasFailure(); --round) {
    expect_both_to_go_on();
    FillDisk();
    expect_both_to_go_on();
    EmptyDisk();

    EXPECT_OK(Run("fsfreeze -f disk"));
    EXPECT_TRUE(healthy.GoesOnFor(200));
    EXPECT_OK(Run("fsfreeze -u disk"));

    // Writes to an immutable file fail, also through descriptors that are open already. A file may
    // be renamed before its turn, and then stays as it is.
    Run("chattr +i disk/store/file* disk/store/data");
    expect_both_to_go_on();
    EXPECT_TRUE(Eventually([&] { return Run("chattr -R -i disk/store").ok(); }));
  }
  troubled.StopAndClose();
  healthy.StopAndClose();
  EXPECT_GT(troubled.errors(), 0);
  EXPECT_EQ(healthy.errors(), 0);

  EXPECT_TRUE(SyncsInTheEnd());
  EXPECT_OK(Run("$TRUCE unmount healthy"));
  mount_->Remount();
  ASSERT_OK(Run(join));
  troubled.CheckFiles();
  healthy.CheckFiles();
  EXPECT_OK(Run("$TRUCE unmount healthy"));
}

// The store is another mount, whose fsync fails while that mount's own disk is full.
TEST(LostData, AFailedSyncOfTheStoreIsReportedByEveryLaterSyncAndByTheUnmount) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TempDir scratch;
  const SpawnOptions in_scratch{.directory = scratch.path()};
  ASSERT_OK(
      Shell("mkdir disk; mount -t tmpfs -o size=64m disk disk; mkdir disk/store", in_scratch));
  const TestMount lower((scratch / "disk/store").string(), Argv{});
  std::filesystem::create_directory(lower / "store");
  TestMount upper((lower / "store").string(), Argv{});
  WriteFile(lower / "store/f", std::string(MiB(1).count(), 'x'));
  {
    const Fd file = OpenFile(upper / "f", O_RDWR);
    ASSERT_OK(Shell("cat /dev/zero >disk/filler || true", in_scratch));
    ASSERT_FALSE(fsync(file.get()) == 0);
    ASSERT_OK(Shell("rm disk/filler", in_scratch));
    // The file now refuses writes, but a mapping cannot be told so.
    Mapping(file, 4096).Put(0, "mapped");
  }
  for (const char* command : {"sync", "sync", "unmount"}) {
    const ProcessResult result = Truce({command, upper.path()});
    EXPECT_FALSE(result.ok());
    EXPECT_THAT(result.err, HasSubstr("may have been lost"));
  }
  EXPECT_FALSE(upper.AwaitExit().ok());
  EXPECT_THAT(ReadFile(lower / "store/f").substr(0, 7), "mappedx");
}

}  // namespace
}  // namespace truce::test
