// Where a benchmark works: a scratch directory with a store, a mountpoint and swap of its own.

#pragma once

#include <filesystem>
#include <string>

#include "base/scratch_dir.h"
#include "base/status.h"
#include "base/subprocess.h"
#include "tools/bench/child_mount.h"

namespace truce {

// The frames that a pool took while memory was short, and how many of them the other gave up.
struct AskCounters {
  AskCounters& operator+=(const AskCounters& other) {
    asks += other.asks;
    granted += other.granted;
    return *this;
  }

  int64_t asks = 0;
  int64_t granted = 0;
};

// The figures of `truce status` that benchmarks use.
struct PoolCounters {
  static absl::StatusOr<PoolCounters> Of(const ControlClient& daemon);
  static absl::StatusOr<PoolCounters> Of(const ChildMount& mount) { return Of(mount.client()); }

  Bytes cache;
  Bytes programs;
  Bytes overhead;
  AskCounters files_ask;
  AskCounters programs_ask;
  int64_t page_ins = 0;
  int64_t page_outs = 0;
  int64_t processes = 0;
};

class Testbed {
 public:
  // `store` is "directory" or "rocksdb". Forks, and returns in the child only: the parent waits,
  // removes everything however the child ends, and then ends the same way.
  static absl::StatusOr<Testbed> Create(const std::filesystem::path& parent, std::string store);

  const ScratchDir& scratch() const { return scratch_; }
  const std::string& store() const { return store_; }
  std::filesystem::path store_path() const { return scratch_.path() / "store"; }
  // The store, as `truce mount` takes it.
  std::string store_argument() const;
  // Where files are when Truce does not serve them. It is the store, if that is a directory.
  std::filesystem::path native_path() const;
  std::filesystem::path mountpoint() const { return scratch_.path() / "mnt"; }
  std::filesystem::path swap_directory() const { return scratch_.path() / "swap"; }

  // Fails unless the disk has room for this much.
  absl::Status Reserve(Bytes space) const;
  // A new daemon over the same store, so its cache is cold.
  absl::StatusOr<ChildMount> Mount(Bytes memory, Duration penalty,
                                   const SpawnOptions& spawn = {}) const;
  // Runs a truce command that must succeed.
  absl::Status RunTruce(Argv arguments) const;
  // The command that runs `program` under `truce run`. The pager is "user", "kernel" or "auto".
  Argv Managed(const Argv& program) const { return Managed(program, mountpoint(), "user"); }
  Argv Managed(const Argv& program, const std::filesystem::path& mount,
               const std::string& pager) const;

  // The path of one of Truce's own programs.
  std::string program(const std::string& name) const { return programs_ / name; }
  std::string interactive_program() const { return program("truce-interactive"); }
  // A copy of one in the scratch directory, for a user who may be unable to reach the original.
  absl::StatusOr<std::string> PublicCopyOf(const std::string& name) const;

 private:
  Testbed(ScratchDir scratch, std::string store, std::filesystem::path programs)
      : scratch_(std::move(scratch)), store_(std::move(store)), programs_(std::move(programs)) {}

  ScratchDir scratch_;
  std::string store_;
  std::filesystem::path programs_;
};

// What `truce mount` takes for a store at `path`, whose `kind` is "directory" or "rocksdb".
std::string StoreArgument(std::string_view kind, const std::filesystem::path& path);

}  // namespace truce
