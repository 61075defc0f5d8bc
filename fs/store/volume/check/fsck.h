// Checks a volume that is not mounted, and repairs it.

#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "base/units.h"

namespace truce::volume {

struct Problem {
  std::string path;  // Within the volume. Empty if no one file is affected.
  std::string what;
  std::string remedy;  // What a repair does about it. Empty if it can do nothing.
};

struct FsckReport {
  std::vector<Problem> problems;
  int64_t files = 0;  // Of every type but directories.
  int64_t directories = 0;
  Bytes verified;
};

enum class FsckMode {
  kCheck,  // Changes nothing.
  kRepair,
};

// Reads every record and every block. Fails only if the check, or the repair, could not be made.
absl::StatusOr<FsckReport> Fsck(const std::string& path, FsckMode mode);

}  // namespace truce::volume
