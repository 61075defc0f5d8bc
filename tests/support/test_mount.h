// A real mount, served by this build's `truce`.
//
//   TEST_P(Files, SurviveARemount) {
//     TRUCE_NEEDS_FUSE();
//     TestMount mount(GetParam(), {"--memory", "32M"});
//     WriteFile(mount / "a", "text");
//     mount.Remount();
//     EXPECT_EQ(ReadFile(mount / "a"), "text");
//   }
//   INSTANTIATE_TEST_SUITE_P(Stores, Files, BothStores(), testing::PrintToStringParamName());

#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>

#include "tests/support/support.h"
#include "tools/bench/child_mount.h"

namespace truce::test {

enum class StoreType { kDirectory, kRocksDb };

void PrintTo(StoreType type, std::ostream* out);
inline auto BothStores() { return testing::Values(StoreType::kDirectory, StoreType::kRocksDb); }

// Whatever goes wrong here throws, which ends the test as a failure. Nothing is left behind, even
// if the test is killed.
class TestMount {
 public:
  // `options` are those of `truce mount`. The budget is 64M unless they give one.
  explicit TestMount(StoreType type = StoreType::kDirectory, Argv options = {},
                     SpawnOptions spawn = {});
  // Over a store of the caller's, as `truce mount` names it.
  TestMount(std::string store, Argv options, SpawnOptions spawn = {});
  // Unmounts, and fails the test unless that goes well. After a failure, prints the daemon's log.
  ~TestMount();

  const std::filesystem::path& path() const { return mountpoint_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path() / name; }
  // The store as `truce mount` names it, and its directory.
  const std::string& store() const { return store_; }
  std::filesystem::path store_path() const;
  // Holds the mountpoint. The test may put other things there.
  const TempDir& scratch() const { return scratch_; }

  pid_t pid() const { return running_.value().daemon().pid(); }
  const ControlClient& client() const { return running_.value().client(); }
  std::string Log() const;
  // What `truce status --json` prints, and one number of it, such as "/vm/page_ins".
  nlohmann::json Status() const;
  int64_t Stat(const std::string& pointer) const;
  // The command that runs `program` under `truce run`.
  Argv Managed(const Argv& program) const;

  void Mount();
  void Unmount();
  void Remount();
  // Signals the daemon and waits for its end. SIGKILL leaves a dead mount, which Mount replaces.
  ProcessResult Kill(int signal);
  // For a daemon that the test has stopped by other means.
  ProcessResult AwaitExit();

 private:
  TempDir scratch_;
  std::filesystem::path mountpoint_ = scratch_ / "mnt";
  std::string store_;
  Argv options_;
  SpawnOptions spawn_;
  std::optional<ChildMount> running_;
  std::string earlier_logs_;
};

}  // namespace truce::test
