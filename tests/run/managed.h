// A fixture for programs under `truce run`.

#pragma once

#include <memory>
#include <optional>

#include "tests/support/test_mount.h"

namespace truce::test {

// From the environment, for a longer run by hand.
int NumberFromEnvironment(const char* name, int otherwise);

class Managed : public testing::Test {
 protected:
  void SetUp() override;

  // Mounts with these options. Without a call, the first use mounts with a budget of 64M.
  TestMount& Mount(const Argv& options, const SpawnOptions& spawn = {});
  TestMount& mount() { return mount_ ? *mount_ : Mount({}); }

  // `truce run OPTIONS -- PROGRAM`.
  Argv Run(const Argv& options, const Argv& program);
  // The same with so little memory that it is paged all the time.
  Argv Squeezed(const Argv& program) { return Run({"--limit", "8M"}, program); }
  static Argv Guest(const std::string& scenario) { return {BuiltProgram("truce-guest"), scenario}; }

  // Copies bin/truce, bin/truce-guest and lib to a directory that other users can reach, as they
  // may not reach the build tree.
  std::filesystem::path PublicCopy();
  // What status says of one process. Empty if it is not listed.
  nlohmann::json StatusOf(pid_t process);

  // Starts `command`, and waits until it says "ready".
  static std::unique_ptr<Subprocess> Start(const Argv& command, const SpawnOptions& options = {});
  // Has a holding guest check its heap.
  static bool Check(Subprocess& guest);
  // Ends a guest, and expects its "ok".
  static void ExpectOk(Subprocess& guest);

  // The pager of a managed process, and the path of that pager's swap.
  static pid_t PagerOf(pid_t process);
  static std::string SwapOf(pid_t process);
  static Bytes SpaceOf(const std::string& file);

  std::optional<TestMount> mount_;
};

}  // namespace truce::test
