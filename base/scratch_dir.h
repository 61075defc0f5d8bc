#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string_view>

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// A new directory that goes away, with its files and whatever is mounted below it, when this object
// dies or its process ends, even by SIGKILL. A detached shell process does the cleanup.
class ScratchDir {
 public:
  static absl::StatusOr<ScratchDir> Create(const std::filesystem::path& parent);

  ScratchDir(ScratchDir&&) = default;
  // Returns when everything is gone.
  ~ScratchDir();

  // Absolute, and free of symbolic links.
  const std::filesystem::path& path() const { return path_; }

  // Adds a shell command to run at cleanup, before the directory is removed. The commands run in
  // reverse order of addition.
  void AtCleanup(std::string_view command) const;

 private:
  ScratchDir(std::filesystem::path path, Fd janitor);

  std::filesystem::path path_;
  Fd janitor_;
  pid_t creator_;
};

}  // namespace truce
