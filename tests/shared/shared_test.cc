// Two mounts with --shared over one directory, as two machines would have it.
//
// TRUCE_SHARED_FIRST and TRUCE_SHARED_SECOND name two views of one directory, such as two mounts of
// a network filesystem. Without them, both mounts use one local directory.

#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

// The promise is three seconds. The rest allows for a busy machine.
constexpr Duration kShowsWithin = std::chrono::seconds(6);

class Shared : public testing::Test {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    const char* first = std::getenv("TRUCE_SHARED_FIRST");
    const char* second = std::getenv("TRUCE_SHARED_SECOND");
    const bool given = first != nullptr && second != nullptr;
    const fs::path name = scratch_.path().filename();
    store_ = (given ? first : scratch_.path()) / name;
    fs::create_directory(store_);
    scratch_.AtCleanup("rm -rf " + ShellQuote(store_.string()));
    first_.emplace(store_.string(), Argv{"--shared"});
    second_.emplace(given ? (second / name).string() : store_.string(), Argv{"--shared"});
  }

  std::string First(const std::string& name) const { return *first_ / name; }
  std::string Second(const std::string& name) const { return *second_ / name; }
  // The file as the first machine sees it without Truce.
  std::string Behind(const std::string& name) const { return store_ / name; }

 private:
  TempDir scratch_;
  fs::path store_;
  std::optional<TestMount> first_;
  std::optional<TestMount> second_;
};

TEST_F(Shared, AnOpenSeesWhatWasClosedBeforeItWhateverTheSize) {
  for (int round = 0; round < 40; ++round) {
    const std::string data = RandomBytes(Bytes(1 + round / 4 * 70'001 % 300'000), round);
    const bool forth = round % 3 != 0;
    WriteFile(forth ? First("f") : Second("f"), data);
    ASSERT_TRUE(ReadFile(forth ? Second("f") : First("f")) == data) << "round " << round;
  }
}

TEST_F(Shared, MachinesTakeTurnsToChangeOnePageAndToAppend) {
  std::string page(40, '-');
  std::string log;
  WriteFile(First("page"), page);
  for (int round = 0; round < std::ssize(page); ++round) {
    const auto path = [&](const std::string& name) {
      return round % 2 == 0 ? Second(name) : First(name);
    };
    page[round] = static_cast<char>('A' + round);
    WriteAt(OpenFile(path("page"), O_WRONLY), round, page.substr(round, 1));
    const std::string line = fmt::format("line {}\n", round);
    log += line;
    EXPECT_WORKS(write(OpenFile(path("log"), O_WRONLY | O_CREAT | O_APPEND).get(), line.data(),
                       line.size()));
  }
  EXPECT_EQ(ReadFile(First("page")), page);
  EXPECT_EQ(ReadFile(Second("page")), page);
  EXPECT_EQ(ReadFile(First("log")), log);
  EXPECT_EQ(ReadFile(Second("log")), log);
}

TEST_F(Shared, AnOpenFindsTheFileThatHasTheNameNow) {
  EXPECT_FAILS(access(Second("f").c_str(), F_OK), ENOENT);
  for (int round = 0; round < 10; ++round) {
    WriteFile(First("draft"), std::to_string(round));
    fs::rename(First("draft"), First("f"));
    ASSERT_EQ(ReadFile(Second("f")), std::to_string(round));
  }
  fs::remove(First("f"));
  EXPECT_FAILS(open(Second("f").c_str(), O_RDONLY), ENOENT);
}

TEST_F(Shared, WhatAMappingChangedIsThereAfterTheClose) {
  WriteFile(First("f"), "------");
  ASSERT_EQ(ReadFile(Second("f")), "------");
  Mapping(OpenFile(First("f"), O_RDWR), 6).Put(0, "mapped");
  EXPECT_TRUE(Eventually([&] { return ReadFile(Second("f")) == "mapped"; }, kShowsWithin));
}

TEST_F(Shared, AChangeOfTheSameSizeAndTimeShowsInAnOpenFileAndInAMapping) {
  WriteFile(First("f"), "before");
  const Fd file = OpenFile(Second("f"), O_RDWR);
  const Mapping mapping(file, 6);
  // Until then its times are too recent to be trusted, and the change would show regardless.
  std::this_thread::sleep_for(std::chrono::milliseconds(4200));
  ASSERT_EQ(mapping.Get(0, 6), "before");

  const struct stat old = StatOf(Behind("f"));
  WriteAt(OpenFile(Behind("f"), O_WRONLY), 0, "after!");
  ASSERT_WORKS(
      utimensat(AT_FDCWD, Behind("f").c_str(), std::array{old.st_atim, old.st_mtim}.data(), 0));
  EXPECT_TRUE(Eventually([&] { return mapping.Get(0, 6) == "after!"; }, kShowsWithin));
  EXPECT_EQ(ReadAt(file, 0, 100), "after!");
}

TEST_F(Shared, AnOpenFileFollowsGrowthAndNeverShowsZerosForWhatWasCutOff) {
  const std::string data = RandomBytes(MiB(4), 1);
  WriteFile(First("f"), "start");
  const Fd file = OpenFile(Second("f"), O_RDONLY);
  WriteFile(First("f"), data);
  EXPECT_TRUE(Eventually([&] { return StatOf(file).st_size == std::ssize(data); }, kShowsWithin));
  fs::resize_file(First("f"), 5);
  std::string tail(100, '?');
  const ssize_t count = pread(file.get(), tail.data(), tail.size(), MiB(3).count());
  EXPECT_TRUE(count == 0 || (count < 0 && errno == ESTALE) ||
              tail == data.substr(MiB(3).count(), 100));
  EXPECT_TRUE(Eventually([&] { return StatOf(file).st_size == 5; }, kShowsWithin));
  EXPECT_EQ(ReadAt(file, 0, 100), data.substr(0, 5));
}

TEST_F(Shared, ListingsAndAttributesFollowChangesBehindTheMount) {
  fs::create_directory(First("d"));
  ASSERT_TRUE(fs::is_empty(Second("d")));
  WriteFile(Behind("d/f"), "text");
  EXPECT_TRUE(Eventually([&] { return !fs::is_empty(Second("d")); }, kShowsWithin));
  ASSERT_WORKS(chmod(Behind("d/f").c_str(), 0600));
  fs::rename(Behind("d"), Behind("e"));
  EXPECT_TRUE(Eventually([&] { return !fs::exists(Second("d")); }, kShowsWithin));
  EXPECT_EQ(StatOf(Second("e/f")).st_mode, S_IFREG | 0600);
}

TEST_F(Shared, OfTwoExclusiveCreatesOneWins) {
  // GlusterFS itself now and then makes the file, and tells both clients that it was there.
  const int fewest = std::getenv("TRUCE_SHARED_FIRST") != nullptr ? 0 : 1;
  constexpr int kRounds = 20;
  int won = 0;
  for (int round = 0; round < kRounds; ++round) {
    std::atomic<int> winners = 0;
    const auto take = [&](const std::string& path) {
      const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL, 0644));
      EXPECT_FAILS(file.get(), file.valid() ? 0 : EEXIST);
      winners += file.valid();
    };
    {
      const std::jthread other(take, Second(std::to_string(round)));
      take(First(std::to_string(round)));
    }
    EXPECT_GE(winners, fewest);
    EXPECT_LE(winners, 1);
    won += winners;
  }
  EXPECT_GE(won, kRounds - 2);
}

TEST(Unshared, AFileThatChangedInTheStoreIsReadAnewAtItsNextOpen) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  for (const std::string name : {"read", "seen"}) WriteFile(mount.store_path() / name, "short");
  ASSERT_EQ(ReadFile(mount / "read"), "short");
  ASSERT_EQ(StatOf(mount / "seen").st_size, 5);
  for (const std::string name : {"read", "seen"}) {
    WriteFile(mount.store_path() / name, "rather longer");
    EXPECT_EQ(ReadFile(mount / name), "rather longer");
  }
}

}  // namespace
}  // namespace truce::test
