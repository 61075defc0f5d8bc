// One filesystem in the benchmark: Truce on a store, another FUSE filesystem, or the disk's own.

#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "tools/bench/harness/testbed.h"

namespace truce {

struct ContenderOptions {
  std::string label;         // Tells it from another with the same name and budget.
  bool allow_other = false;  // For Truce: other users may use the mount.
};

class Contender {
 public:
  static std::vector<std::string> Names();
  static bool IsTruce(const std::string& name) { return name == "directory" || name == "rocksdb"; }
  static bool IsPeer(const std::string& name) { return !IsTruce(name) && name != "native"; }

  // Mounted, and empty. Only Truce is held to `memory`.
  static absl::StatusOr<Contender> Start(const Testbed& testbed, std::string name, Bytes memory,
                                         const ContenderOptions& options = {});

  const std::string& name() const { return name_; }
  std::filesystem::path path() const;
  // Writes everything out and mounts anew, with no file's data left in memory.
  absl::Status Chill();
  // Unmounts, and deletes its files. Afterwards only destroy it.
  absl::Status Finish();

  // Writes out what Truce holds, if this is Truce, and then what Linux holds for the disk.
  absl::Status Sync() const;

  // These are for Truce only.
  const Subprocess& daemon() const { return truce_.value().daemon(); }
  absl::Status SyncDaemon() const { return truce_.value().client().Sync(); }
  // What is neither cached data nor free, once the daemon has been idle for a moment.
  absl::StatusOr<Bytes> Overhead() const;

 private:
  Contender(std::string name, std::filesystem::path home, Bytes memory)
      : name_(std::move(name)), home_(std::move(home)), memory_(memory) {}

  std::filesystem::path store() const { return home_ / "store"; }
  Argv PeerCommand() const;
  absl::Status Mount();
  absl::Status Unmount();
  absl::Status AwaitUploads() const;
  absl::Status SyncDisk() const;

  std::string name_;
  std::filesystem::path home_;
  Bytes memory_;
  bool allow_other_ = false;
  std::optional<ChildMount> truce_;
  std::unique_ptr<Subprocess> peer_;
};

}  // namespace truce
