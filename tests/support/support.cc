#include "tests/support/support.h"

#include <grp.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>
#include <fstream>
#include <random>
#include <thread>

#include "base/clock.h"

namespace truce {

std::ostream& operator<<(std::ostream& out, const ProcessResult& result) {
  return out << (result.timed_out ? "timed out, " : "") << "exit code " << result.exit_code
             << "\nstdout: " << result.out << "\nstderr: " << result.err;
}

namespace test {
namespace {

namespace fs = std::filesystem;

std::string Variable(const char* name, const char* otherwise) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : otherwise;
}

}  // namespace

bool InCi() { return Variable("CI", "") == "true"; }

bool IsRoot() { return geteuid() == 0; }

bool HasFuse() { return access("/dev/fuse", R_OK | W_OK) == 0; }

testing::AssertionResult IsOk(const absl::Status& status) {
  return testing::AssertionResult(status.ok()) << MessageOf(status);
}

testing::AssertionResult IsOk(const ProcessResult& result) {
  return testing::AssertionResult(result.ok()) << result;
}

TempDir::TempDir() : scratch_(ScratchDir::Create(Variable("TRUCE_TEST_DIR", "/var/tmp")).value()) {
  fs::permissions(path(), static_cast<fs::perms>(0755));
}

ProcessResult TempDir::StartSwapping(const std::string& size) const {
  AtCleanup("swapoff " + ShellQuote((path() / "swap").string()));
  return Shell("umask 077; fallocate -l " + size + " swap; mkswap -q swap; swapon swap",
               {.directory = path()});
}

fs::path TempDir::MakeDir(const fs::path& name) const {
  fs::create_directories(path() / name);
  return path() / name;
}

void WriteFile(const fs::path& path, std::string_view content) {
  std::ofstream file(path, std::ios::binary);
  file.write(content.data(), std::ssize(content));
  file.close();
  EXPECT_TRUE(file.good()) << "cannot write " << path << ": " << ErrnoText(errno);
}

std::string ReadFile(const fs::path& path) {
  std::optional<std::string> content = ReadWholeFile(path);
  EXPECT_TRUE(content.has_value()) << "cannot read " << path << ": " << ErrnoText(errno);
  return std::move(content).value_or("");
}

std::string RandomBytes(Bytes size, uint64_t seed) {
  std::mt19937_64 random(seed);
  std::string bytes(size.count() + sizeof(uint64_t), '\0');
  for (int64_t at = 0; at < size.count(); at += sizeof(uint64_t)) {
    const uint64_t word = random();
    std::memcpy(&bytes[at], &word, sizeof word);
  }
  bytes.resize(size.count());
  return bytes;
}

std::string BuiltProgram(const std::string& name) { return TRUCE_BIN_DIR "/" + name; }

ProcessResult Truce(Argv arguments, const SpawnOptions& options) {
  arguments.insert(arguments.begin(), BuiltProgram("truce"));
  return RunProcess(arguments, kPatience, options);
}

std::string PublicTruce(const TempDir& directory) {
  fs::copy_file(BuiltProgram("truce"), directory / "truce", fs::copy_options::skip_existing);
  fs::permissions(directory / "truce", static_cast<fs::perms>(0755));
  return directory / "truce";
}

ProcessResult Shell(const std::string& script, const SpawnOptions& options) {
  return RunProcess({"bash", "--norc", "-euo", "pipefail", "-c", script}, kPatience, options);
}

SpawnOptions AsUser(uid_t user, std::vector<gid_t> groups) {
  return {.directory = "/", .before_exec = [user, groups = std::move(groups)] {
            if (setgroups(groups.size(), groups.data()) != 0 || setgid(groups.front()) != 0 ||
                setuid(user) != 0) {
              _exit(126);
            }
          }};
}

bool Eventually(const std::function<bool()>& condition, Duration patience) {
  const Instant deadline = SystemClock().Now() + patience;
  while (!condition()) {
    if (SystemClock().Now() > deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return true;
}

}  // namespace test
}  // namespace truce
