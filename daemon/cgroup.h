#pragma once

#include <filesystem>
#include <optional>

#include "base/units.h"

namespace truce {

// A memory cgroup, of version 1 or 2.
struct MemoryCgroup {
  // The one this process is in. /proc and /sys are looked for under `root`.
  static std::optional<MemoryCgroup> Own(const std::filesystem::path& root = "/");

  // The tightest limit of it and its ancestors.
  std::optional<Bytes> Limit() const;
  const char* limit_file() const { return version == 1 ? "memory.limit_in_bytes" : "memory.max"; }

  int version = 2;
  std::filesystem::path hierarchy;
  std::filesystem::path directory;
};

}  // namespace truce
