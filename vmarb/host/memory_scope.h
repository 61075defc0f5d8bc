// A memory scope is something that limits this process's memory: the machine, or a cgroup.

#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include "base/units.h"
#include "vmarb/host/cgroup.h"

namespace truce {

// What a scope holds. The rest of it is free, or the kernel can free it without harm to a program:
// reclaimable slabs, and pages in the swap cache that nothing maps.
struct MemoryUse {
  Frames anonymous;   // Heaps, stacks, shared memory and tmpfs.
  Frames kernel;      // Kernel memory that cannot be reclaimed.
  Frames page_cache;  // Of all filesystems, ours included.
  Frames mapped;      // File pages and shared memory that some process maps.
};

// The machine, or a memory cgroup that has a limit.
class MemoryScope {
 public:
  // The machine first, then each cgroup above this process whose limit is tighter than all those
  // before it. /proc and /sys are looked for under `root`.
  static std::vector<MemoryScope> All(const std::filesystem::path& root = "/");

  Bytes limit() const { return limit_; }
  // Empty for the machine.
  const std::optional<MemoryCgroup>& cgroup() const { return cgroup_; }
  // Where the kernel publishes the scope's use. Any user may read it.
  const std::filesystem::path& statistics_file() const { return statistics_file_; }

  // `statistics` is the text of that file.
  MemoryUse Parse(std::string_view statistics) const;

  bool operator==(const MemoryScope& other) const {
    return statistics_file_ == other.statistics_file_ && limit_ == other.limit_;
  }

 private:
  MemoryScope() = default;

  Bytes limit_;
  std::optional<MemoryCgroup> cgroup_;
  std::filesystem::path statistics_file_;
  Frames watermark_;  // The kernel starts to reclaim when less than this is free.
};

}  // namespace truce
