// The user who runs the programs that should not, or will not, run as root.

#pragma once

#include <sys/types.h>

#include <filesystem>

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"

namespace truce {

class OrdinaryUser {
 public:
  // The caller, unless that is root: then whoever ran sudo, or else "nobody". Lets that user enter
  // the scratch directory.
  static absl::StatusOr<OrdinaryUser> Admit(const ScratchDir& scratch);

  // `options`, for a process that runs as this user.
  SpawnOptions Running(SpawnOptions options = {}) const;
  // Makes this user the owner of a tree. The top directory is created if it is missing.
  absl::Status Give(const std::filesystem::path& tree) const;

 private:
  OrdinaryUser(uid_t user, gid_t group) : user_(user), group_(group) {}

  uid_t user_;
  gid_t group_;
};

}  // namespace truce
