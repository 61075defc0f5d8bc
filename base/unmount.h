#pragma once

#include <filesystem>

#include "base/status.h"

namespace truce {

enum class Unmounting {
  kUnlessBusy,
  kLazily,  // Takes it out of the tree at once; open files keep it alive.
};

// Unmounts by system call, or through fusermount3 without the privilege.
absl::Status Unmount(const std::filesystem::path& mountpoint, Unmounting how);

}  // namespace truce
