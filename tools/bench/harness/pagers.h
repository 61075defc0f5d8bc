#pragma once

#include <sys/types.h>

#include <filesystem>
#include <set>
#include <vector>

#include "base/units.h"

namespace truce {

// The pagers that hold a file in a swap directory, and a path to each such file.
struct Pagers {
  static Pagers Find(const std::filesystem::path& swap_directory);
  // RssAnon and RssShmem.
  static Bytes MemoryOf(pid_t pager);

  std::set<pid_t> pids;
  std::vector<std::filesystem::path> swap_files;
};

}  // namespace truce
