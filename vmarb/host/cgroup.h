#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include "base/units.h"

namespace truce {

// A memory cgroup, of version 1 or 2.
struct MemoryCgroup {
  // The one this process is in. /proc and /sys are looked for under `root`.
  static std::optional<MemoryCgroup> Own(const std::filesystem::path& root = "/");

  // This cgroup, then its parent, and so on up to the top of the hierarchy.
  std::vector<MemoryCgroup> WithAncestors() const;
  // The limit that is set on this cgroup itself. In version 2, memory.high counts as one.
  std::optional<Bytes> OwnLimit() const;
  // The tightest limit of it and its ancestors.
  std::optional<Bytes> Limit() const;
  const char* limit_file() const { return version == 1 ? "memory.limit_in_bytes" : "memory.max"; }

  int version = 2;
  std::filesystem::path hierarchy;
  std::filesystem::path directory;
};

}  // namespace truce
