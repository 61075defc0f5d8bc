// A directory that Truce serves at its own path.
//
// The store is opened before the mount covers the directory, and works from that descriptor. With
// CAP_SYS_ADMIN the descriptor is of a private copy of the directory's mount, with nothing mounted
// below it, so the store can never walk into another mount, or into our own. Without it, the store
// serves the mounts below the directory like any other subdirectory.

#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"
#include "base/status.h"
#include "daemon/control/mount_table.h"
#include "daemon/in_place/bind_mounts.h"
#include "daemon/in_place/files_in_use.h"

namespace truce {

// Fails if the daemon itself needs files below `directory` while it serves requests.
absl::Status CheckMayCover(const MountTable& table, const std::filesystem::path& directory);

// One file for each subdirectory that has to stay outside the mount for now, because a program uses
// the file. Fails if there is such a file, and its directory cannot be kept outside.
absl::StatusOr<std::vector<FileInUse>> FilesToKeepOutside(const MountTable& table,
                                                          const std::filesystem::path& directory);

// "suid" and "dev", as far as the filesystem that holds `store` allows them and we are root.
std::vector<std::string> PrivilegeFlagsOf(const MountTable& table,
                                          const std::filesystem::path& store);

class CoveredDirectory {
 public:
  // No Truce mount may be on `directory` yet.
  static absl::StatusOr<std::unique_ptr<CoveredDirectory>> Open(
      const std::filesystem::path& directory);

  // The path by which to open the store, before mounting.
  std::filesystem::path store_path() const;
  // Notes what the mount is about to hide. Returns the mount's flags: those that keep the directory
  // as usable and as restricted as it was, and then the `chosen` ones.
  absl::StatusOr<std::vector<std::string>> Prepare(const std::vector<std::string>& chosen);

  // After mounting, and after an unmount that failed: see BindMounts.
  absl::Status AttachBinds() { return binds_ ? binds_->Attach() : absl::OkStatus(); }
  absl::Status DetachBinds() { return binds_ ? binds_->Detach() : absl::OkStatus(); }
  // Before the mount is closed.
  void StopWatching() { binds_.reset(); }

  bool has_private_view() const { return private_view_.valid(); }

 private:
  explicit CoveredDirectory(std::filesystem::path directory) : directory_(std::move(directory)) {}

  const std::filesystem::path directory_;
  Fd beneath_;
  Fd private_view_;
  std::optional<BindMounts> binds_;
};

}  // namespace truce
