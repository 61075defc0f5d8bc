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

class Contender {
 public:
  static std::vector<std::string> Names();
  static bool IsTruce(const std::string& name) { return name == "directory" || name == "rocksdb"; }
  static bool IsPeer(const std::string& name) { return !IsTruce(name) && name != "native"; }

  // Mounted, and empty. Only Truce is held to `memory`.
  static absl::StatusOr<Contender> Start(const Testbed& testbed, std::string name, Bytes memory);

  std::filesystem::path path() const;
  // Writes everything out and mounts anew, with no file's data left in memory.
  absl::Status Chill();
  // Unmounts, and deletes its files. Afterwards only destroy it.
  absl::Status Finish();

  // These two are for Truce only.
  absl::Status Sync() const { return truce_.value().client().Sync(); }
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
  std::optional<ChildMount> truce_;
  std::unique_ptr<Subprocess> peer_;
};

}  // namespace truce
