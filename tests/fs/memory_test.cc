// The memory that a mount takes, as seen from outside the daemon.
//
// TRUCE_FIND_FILES sets the size of the tree that is searched.

#include <sys/mman.h>
#include <sys/resource.h>

#include <atomic>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

constexpr Bytes kBudget = MiB(32);
constexpr Bytes kAllowed = kBudget + kBudget / 10 + MiB(32);

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

Bytes ResidentSetOf(pid_t process) {
  // A sanitizer's own memory would drown the rest.
  if (kSanitized) return Bytes(0);
  const std::string statm = ReadFile(fmt::format("/proc/{}/statm", process));
  return ToBytes(Frames(std::stoll(statm.substr(statm.find(' ')))));
}

// What the kernel caches of a file, which may be gone.
Bytes CachedPartOf(const fs::path& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  const int64_t size = file.valid() ? StatOf(file).st_size : 0;
  void* start = mmap(nullptr, size, PROT_READ, MAP_SHARED, file.get(), 0);
  if (start == MAP_FAILED) return Bytes(0);
  std::vector<unsigned char> pages(ToFrames(Bytes(size)).count());
  EXPECT_WORKS(mincore(start, size, pages.data()));
  munmap(start, size);
  return ToBytes(Frames(std::ranges::count_if(pages, [](int page) { return (page & 1) != 0; })));
}

Bytes CachedUnder(const fs::path& directory) {
  Bytes total;
  for (const fs::directory_entry& entry : fs::directory_iterator(directory)) {
    total += CachedPartOf(entry.path());
  }
  return total;
}

// The highest value of `measure` while `work` runs, and just after.
Bytes PeakDuring(const std::function<void()>& work, const std::function<Bytes()>& measure) {
  Bytes peak;
  {
    const std::jthread sampler([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        peak = std::max(peak, measure());
        std::this_thread::sleep_for(std::chrono::milliseconds(20));
      }
    });
    work();
  }
  peak = std::max(peak, measure());
  testing::Test::RecordProperty("peak_bytes", std::to_string(peak.count()));
  return peak;
}

class Memory : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    const auto limit_descriptors = [] {
      const rlimit limit{1024, 1024};
      setrlimit(RLIMIT_NOFILE, &limit);
    };
    mount_.emplace(GetParam(), Argv{"--memory", std::to_string(kBudget.count())},
                   SpawnOptions{.before_exec = limit_descriptors});
  }

  Bytes InUse() const {
    return ResidentSetOf(mount_->pid()) + CachedUnder(mount_->path()) +
           CachedUnder(mount_->store_path());
  }

  std::optional<TestMount> mount_;
};
TRUCE_ON_BOTH_STORES(Memory);

TEST_P(Memory, StaysInTheBudgetWhileTenTimesAsMuchIsCopied) {
  TestMount& mount = *mount_;
  const std::string chunk = RandomBytes(kBudget / 8, 1);
  const auto copy = [&] {
    const Fd file = OpenFile(mount / "a", O_WRONLY | O_CREAT);
    for (int i = 0; i < 40; ++i) WriteAt(file, i * std::ssize(chunk), chunk);
    EXPECT_OK(Shell("dd if=a of=b bs=1M && cmp a b", {.directory = mount.path()}));
  };
  EXPECT_LE(PeakDuring(copy, [&] { return InUse(); }), kAllowed);
}

TEST(ReadAhead, AFaultInAMappingTakesLittleOfASmallCache) {
  TRUCE_NEEDS_FUSE();
  TestMount mount(StoreType::kDirectory, {"--memory", "512M", "--fixed-cache", "8M"});
  const std::string data = RandomBytes(MiB(8), 1);
  WriteFile(mount / "file", data);
  mount.Remount();

  const Fd file = OpenFile(mount / "file", O_RDONLY);
  void* start = mmap(nullptr, data.size(), PROT_READ, MAP_SHARED, file.get(), 0);
  ASSERT_NE(start, MAP_FAILED);
  EXPECT_EQ(static_cast<const char*>(start)[data.size() / 2], data[data.size() / 2]);
  EXPECT_LE(CachedPartOf(mount / "file"), KiB(128));
  munmap(start, data.size());
}

TEST(Strips, DoNotStayForPagesThatAScanFoundInTheKernel) {
  TRUCE_NEEDS_FUSE();
  TestMount mount(StoreType::kDirectory, {"--memory", "512M"});
  constexpr int kFiles = 300;
  const std::string data = RandomBytes(KiB(256), 1);
  for (int i = 0; i < kFiles; ++i) WriteFile(mount / std::to_string(i), data);
  mount.Remount();

  for (int i = 0; i < kFiles; ++i) {
    const Fd file = OpenFile(mount / std::to_string(i), O_RDONLY);
    posix_fadvise(file.get(), 0, 0, POSIX_FADV_RANDOM);
    for (const Bytes at : {KiB(220), KiB(160), KiB(100), KiB(40)}) {
      ASSERT_EQ(ReadAt(file, at.count(), 1), data.substr(at.count(), 1));
    }
    ASSERT_TRUE(ReadFile(mount / std::to_string(i)) == data);
  }
  // The daemon measures itself ten times a second.
  std::this_thread::sleep_for(std::chrono::milliseconds(300));
  EXPECT_TRUE(Eventually([&] { return Bytes(mount.Stat("/overhead_bytes")) < MiB(24); }))
      << mount.Stat("/overhead_bytes");
}

TEST_P(Memory, StaysInTheBudgetWithTwentyReadersOverEightHundredFiles) {
  constexpr int kFiles = 800;
  constexpr int kReaders = 20;
  TestMount& mount = *mount_;
  const std::string noise = RandomBytes(KiB(200), 1);
  for (int i = 0; i < kFiles; ++i) WriteFile(mount / std::to_string(i), noise.substr(i));
  mount.Remount();

  // A count over so many files takes long enough to see the same frames twice, so readers pause.
  std::atomic<int> next = 0;
  for (int round = 0; round < 8; ++round) {
    std::vector<std::jthread> readers;
    for (int reader = 0; reader < kReaders; ++reader) {
      readers.emplace_back([&] {
        for (int count = 0; count < 8; ++count) {
          const int i = next++ * 7 % kFiles;
          EXPECT_TRUE(ReadFile(mount / std::to_string(i)) == noise.substr(i));
        }
      });
    }
    readers.clear();
    EXPECT_LE(InUse(), kAllowed);
    EXPECT_LE(CachedUnder(mount.path()), kBudget);
  }
}

TEST_P(Memory, AFindOverManyFilesNeedsFewDescriptorsAndLeavesFewInodes) {
  TestMount& mount = *mount_;
  const char* setting = std::getenv("TRUCE_FIND_FILES");
  const int files = setting != nullptr ? std::stoi(setting) : 12'000;
  const auto populate = [&] {
    for (int i = 0; i < files; ++i) {
      const fs::path directory = mount / std::to_string(i / 1000);
      if (i % 1000 == 0) fs::create_directory(directory);
      ASSERT_WORKS(mknod((directory / std::to_string(i)).c_str(), S_IFREG | 0644, 0));
    }
  };
  EXPECT_LE(PeakDuring(populate, [&] { return ResidentSetOf(mount.pid()); }), kAllowed);
  mount.Remount();

  const auto search = [&] {
    const Argv find{"sh", "-c", "find . -type f -size 0 | wc -l"};
    EXPECT_EQ(RunProcess(find, std::chrono::minutes(10), {.directory = mount.path()}).out,
              fmt::format("{}\n", files));
  };
  EXPECT_LE(PeakDuring(search, [&] { return ResidentSetOf(mount.pid()); }), kAllowed);
  // Overhead includes a KiB for each inode that the kernel keeps.
  EXPECT_TRUE(Eventually([&] { return Bytes(mount.Stat("/free_bytes")) > kBudget / 2; }));
}

}  // namespace
}  // namespace truce::test
