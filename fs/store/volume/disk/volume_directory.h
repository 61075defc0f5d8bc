// The directory that holds a volume: its files, its format version and its lock.

#pragma once

#include <filesystem>

#include "base/fd.h"
#include "base/status.h"

namespace truce::volume {

// Holds the volume's lock, which the kernel drops when the process ends.
class VolumeDirectory {
 public:
  enum class Use {
    kRead,  // Several readers may share a volume.
    kWrite,
    kWriteOrCreate,
  };

  // Refuses, without changing anything, a directory that is no volume, a volume of a newer
  // version, and one that is in use.
  static absl::StatusOr<VolumeDirectory> Open(const std::filesystem::path& path, Use use);

  // Says whether Open would refuse the directory for what it holds. Changes and locks nothing.
  static absl::Status Check(const std::filesystem::path& path, Use use);

  // The caller has to make the index and the data file, and then call FinishCreation.
  bool is_new() const { return is_new_; }
  absl::Status FinishCreation();
  // Marks an older volume as one of the current version. Its records need no change.
  absl::Status Upgrade();
  // Makes changes to the names in the directory durable.
  absl::Status Sync() const;

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path index() const { return path_ / "index"; }
  std::filesystem::path data() const { return path_ / "data"; }
  std::filesystem::path reserve() const { return path_ / "reserve"; }
  std::filesystem::path allocated() const { return path_ / "allocated"; }

 private:
  VolumeDirectory(std::filesystem::path path, Fd directory)
      : path_(std::move(path)), directory_(std::move(directory)) {}

  absl::Status Lock(Use use) const;
  absl::Status StartCreation();
  // Writes the text of the current version to a file of that name, durably.
  bool WriteFormat(const char* name) const;

  std::filesystem::path path_;
  Fd directory_;
  bool is_new_ = false;
  bool is_old_ = false;
};

}  // namespace truce::volume
