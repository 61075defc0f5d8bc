// What most suites need: directories, files, other programs, waiting and skipping.

#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <functional>
#include <iosfwd>
#include <string>

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"
#include "base/units.h"

// Skips the test, or from SetUp the fixture, on a machine that lacks something. With CI=true it
// fails instead.
#define TRUCE_SKIP_UNLESS(condition, reason)                              \
  do {                                                                    \
    if (condition) break;                                                 \
    if (::truce::test::InCi()) FAIL() << "CI may not skip: " << (reason); \
    GTEST_SKIP() << (reason);                                             \
  } while (false)

#define TRUCE_NEEDS_ROOT() TRUCE_SKIP_UNLESS(::truce::test::IsRoot(), "needs root")
#define TRUCE_NEEDS_FUSE() TRUCE_SKIP_UNLESS(::truce::test::HasFuse(), "needs /dev/fuse")
#define TRUCE_NEEDS_PROGRAM(name) \
  TRUCE_SKIP_UNLESS(::truce::FindProgram(name), std::string("needs ") + (name))

// For an absl::Status, an absl::StatusOr or a ProcessResult. A failure shows the cause.
#define ASSERT_OK(result) ASSERT_TRUE(::truce::test::IsOk(result))
#define EXPECT_OK(result) EXPECT_TRUE(::truce::test::IsOk(result))

namespace truce {

template <typename Unit>
void PrintTo(Amount<Unit> amount, std::ostream* out) {
  *out << amount.count();
}

std::ostream& operator<<(std::ostream& out, const ProcessResult& result);

namespace test {

inline constexpr Duration kPatience = std::chrono::seconds(40);
inline constexpr uid_t kNobody = 65534;

bool InCi();
bool IsRoot();
bool HasFuse();

testing::AssertionResult IsOk(const absl::Status& status);
testing::AssertionResult IsOk(const ProcessResult& result);
template <typename T>
testing::AssertionResult IsOk(const absl::StatusOr<T>& result) {
  return IsOk(result.status());
}

// A directory on disk, under $TRUCE_TEST_DIR or /var/tmp, that any user may enter. See ScratchDir.
class TempDir {
 public:
  TempDir();

  const std::filesystem::path& path() const { return scratch_.path(); }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path() / name; }
  // Makes a directory in it, and returns its path.
  std::filesystem::path MakeDir(const std::filesystem::path& name) const;
  // Turns on a swap file of that size, such as "1G", for as long as this directory lives.
  ProcessResult StartSwapping(const std::string& size) const;
  void AtCleanup(std::string_view command) const { scratch_.AtCleanup(command); }

 private:
  ScratchDir scratch_;
};

// These fail the test on an error.
void WriteFile(const std::filesystem::path& path, std::string_view content);
std::string ReadFile(const std::filesystem::path& path);

// Bytes that do not compress, the same for the same seed.
std::string RandomBytes(Bytes size, uint64_t seed);

// The path of one of this build's programs, such as "truce".
std::string BuiltProgram(const std::string& name);
ProcessResult Truce(Argv arguments, const SpawnOptions& options = {});
// A copy of `truce` in `directory`, for other users, who may be unable to reach the build.
std::string PublicTruce(const TempDir& directory);
// Runs a bash script, which stops at its first failing command.
ProcessResult Shell(const std::string& script, const SpawnOptions& options = {});
// Makes a child run as another user, with only these groups. The first is its own. Needs root.
SpawnOptions AsUser(uid_t user, std::vector<gid_t> groups = {kNobody});

// Polls until `condition` holds. False if it still does not after `patience`.
bool Eventually(const std::function<bool()>& condition, Duration patience = kPatience / 2);

}  // namespace test
}  // namespace truce
