#pragma once

#include <nlohmann/json.hpp>

#include "tests/support/support.h"
#include "vmarb/host/cgroup.h"

namespace truce::test {

#define TRUCE_NEEDS_CGROUPS() TRUCE_SKIP_UNLESS(CanMakeCgroups(), "needs to make memory cgroups")

inline bool CanMakeCgroups() {
  const std::optional<MemoryCgroup> own = MemoryCgroup::Own();
  return own && access(own->directory.c_str(), W_OK) == 0 &&
         (own->version == 1 ||
          ReadFile(own->directory / "cgroup.subtree_control").find("memory") != std::string::npos);
}

inline nlohmann::json RunOf(const nlohmann::json& runs, const std::string& contender) {
  for (const nlohmann::json& run : runs) {
    if (run["contender"] == contender) return run;
  }
  throw std::runtime_error("no run of " + contender);
}

class Bench : public testing::Test {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
  }

  // `arguments` start with the benchmark's name.
  Argv Command(Argv arguments) const {
    arguments.insert(arguments.begin() + 1, {"--dir", dir_.path(), "--json"});
    arguments.insert(arguments.begin(), {BuiltProgram("truce"), "bench"});
    return arguments;
  }

  ProcessResult Run(const Argv& arguments, const SpawnOptions& options = {}) const {
    return RunProcess(Command(arguments), kPatience, options);
  }

  nlohmann::json Runs(const Argv& arguments, const SpawnOptions& options = {}) const {
    const ProcessResult result = Run(arguments, options);
    EXPECT_OK(result);
    EXPECT_TRUE(std::filesystem::is_empty(dir_.path()));
    return nlohmann::json::parse(result.out).at("runs");
  }

  TempDir dir_;
};

}  // namespace truce::test
