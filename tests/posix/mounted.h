// For tests that use a real mount through plain system calls.

#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <optional>
#include <span>

#include "base/fd.h"
#include "tests/support/test_mount.h"

// For a call that returns -1 and sets errno.
#define EXPECT_FAILS(call, error) EXPECT_EQ(::truce::test::ErrorOf(call), ::truce::ErrnoText(error))
#define EXPECT_WORKS(call) EXPECT_FAILS(call, 0)
#define ASSERT_WORKS(call) ASSERT_EQ(::truce::test::ErrorOf(call), ::truce::ErrnoText(0))

#define TRUCE_ON_BOTH_STORES(suite) \
  INSTANTIATE_TEST_SUITE_P(Stores, suite, BothStores(), testing::PrintToStringParamName())

namespace truce::test {

inline std::string ErrorOf(int64_t result) { return ErrnoText(result < 0 ? errno : 0); }

// These fail the test on an error.
Fd OpenFile(const std::string& path, int flags, mode_t mode = 0644);
void WriteAt(const Fd& file, int64_t offset, std::string_view data);
// Shorter only at the end of the file.
std::string ReadAt(const Fd& file, int64_t offset, int64_t length);
// Does not follow a symbolic link.
struct stat StatOf(const std::string& path);
struct stat StatOf(const Fd& file);

constexpr int64_t Nanoseconds(timespec time) { return time.tv_sec * 1'000'000'000 + time.tv_nsec; }

// A shared, writable mapping of a part of a file.
class Mapping {
 public:
  Mapping(const Fd& file, int64_t length, int64_t offset = 0);
  ~Mapping();
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;

  void Put(int64_t at, std::string_view data) const { data.copy(&bytes_[at], data.size()); }
  std::string Get(int64_t at, int64_t length) const { return {&bytes_[at], &bytes_[at] + length}; }
  std::span<char> bytes() const { return bytes_; }

 private:
  std::span<char> bytes_;
};

// A fresh mount for each test, on each store.
class Mounted : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override;
  virtual Argv Options() const { return {}; }

  TestMount& mount() { return mount_.value(); }
  std::string Path(const std::string& name) { return mount() / name; }
  // Runs a bash script in the mount.
  ProcessResult Run(const std::string& script, SpawnOptions options = {});

 private:
  std::optional<TestMount> mount_;
};

}  // namespace truce::test
