// Finds the files of a filesystem on which something is mounted.

#pragma once

#include <absl/container/flat_hash_set.h>
#include <sys/types.h>

#include <string>

namespace truce {

// The last path component of each mount point that lies on `device`, in every mount namespace that
// /proc shows us.
absl::flat_hash_set<std::string> NamesOfMountPoints(dev_t device);

}  // namespace truce
