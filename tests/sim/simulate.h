// Runs this build's `truce sim`.

#pragma once

#include <nlohmann/json.hpp>

#include "tests/support/support.h"

namespace truce::test {

inline ProcessResult Sim(std::string_view trace, Argv options) {
  const TempDir directory;
  WriteFile(directory / "trace", trace);
  options.insert(options.begin(), {"sim", directory / "trace"});
  return Truce(options);
}

// One field of each result.
inline std::vector<int64_t> Simulated(const std::string& field, std::string_view trace,
                                      Argv options) {
  options.emplace_back("--json");
  const ProcessResult result = Sim(trace, options);
  EXPECT_OK(result);
  const nlohmann::json output = nlohmann::json::parse(result.out);
  std::vector<int64_t> values;
  for (const nlohmann::json& row : output.at("results")) values.push_back(row.at(field));
  return values;
}

}  // namespace truce::test
