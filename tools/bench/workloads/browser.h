// Headless Chromium, with its sandbox, on a local page that holds much data. It is driven through
// its DevTools pipe, and has no use of the network.

#pragma once

#include <filesystem>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <string>

#include "base/subprocess.h"
#include "base/units.h"
#include "tools/bench/workloads/program_socket.h"

namespace truce {

class Browser {
 public:
  static constexpr const char* kProgram = "chromium";

  // The page and the profile go in `home`, and temporary files in `temporary`. `user` must not run
  // it as root. Returns once the page has made its data.
  static absl::StatusOr<Browser> Start(const std::filesystem::path& home,
                                       const std::filesystem::path& temporary, Bytes data,
                                       SpawnOptions user);

  // Runs a script in the page, which reads and checks every page of the data and redraws a table.
  absl::Status Act();

 private:
  Browser(std::unique_ptr<Subprocess> process, ProgramSocket pipe)
      : process_(std::move(process)), pipe_(std::move(pipe)) {}

  absl::Status OpenPage(const std::string& url);
  absl::StatusOr<nlohmann::json> Call(const std::string& method, const nlohmann::json& parameters);
  // The expression's value, as a string.
  absl::StatusOr<std::string> Evaluate(const std::string& expression);

  std::unique_ptr<Subprocess> process_;
  ProgramSocket pipe_;
  std::string session_;
  int calls_ = 0;
};

}  // namespace truce
