#pragma once

#include <nlohmann/json.hpp>

#include "tests/support/support.h"

namespace truce::test {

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
