// One run of fio: one thread.

#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/status.h"
#include "base/subprocess.h"
#include "base/units.h"

namespace truce {

struct FioJob {
  // The time for one operation. Writes include the fsync at their end.
  absl::StatusOr<Duration> Run() const;
  // Goes through the whole file in order instead, with "read" or "write".
  absl::Status Sweep(const std::string& verb) const {
    return FioJob{file, size, verb}.Run().status();
  }

  std::filesystem::path file;
  Bytes size;           // Rounded down to a MiB.
  std::string pattern;  // "read", "write", "randread" or "randwrite".
  Bytes block = MiB(1);
  // Without it, each block is visited once.
  std::optional<Duration> runtime;
  bool direct = false;
  bool mapped = false;  // Through a mapping, not read and write.
  SpawnOptions spawn;
};

inline int64_t PerSecond(Duration each) { return static_cast<int64_t>(1 / ToSeconds(each)); }

}  // namespace truce
