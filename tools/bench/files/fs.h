// File speed on both stores, beside the native filesystem and other FUSE filesystems.

#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/status.h"
#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

inline constexpr int kDefaultFsFiles = 10000;

struct FsOptions {
  // Empty for all.
  std::vector<std::string> parts;  // Or single measures.
  std::vector<std::string> contenders;
  Bytes memory;
  int rounds = 0;
  // How long a random pattern runs.
  Duration runtime;
  // The tree has this many files, which are copies of those below `headers`. The work of the
  // applications grows in proportion.
  int files = 0;
  std::filesystem::path headers;
};

absl::StatusOr<Report> RunFs(const Testbed& testbed, const FsOptions& options);

}  // namespace truce
