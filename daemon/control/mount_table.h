// What is mounted where. Nothing here waits for a daemon, so it is safe beside a stopped or dead
// one.

#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "base/status.h"

namespace truce {

struct MountEntry {
  std::filesystem::path mountpoint;
  std::string type;
  std::string source;
  dev_t device = 0;
  // Who made a FUSE mount.
  uid_t owner = 0;
  gid_t owner_group = 0;

  bool is_truce() const { return type == "fuse.truce"; }
};

// True for `directory` itself too. Compares the names alone.
bool IsWithin(const std::filesystem::path& path, const std::filesystem::path& directory);

// A snapshot of this process's mounts.
class MountTable {
 public:
  static absl::StatusOr<MountTable> Read();
  // From text in the format of /proc/self/mountinfo.
  explicit MountTable(const std::string& mountinfo);

  // `path` made absolute, with symbolic links followed, except those on a Truce mount. It need not
  // exist.
  std::filesystem::path Resolve(const std::filesystem::path& path) const;
  // The mount that holds a resolved path, or null.
  const MountEntry* Holding(const std::filesystem::path& path) const;
  std::vector<MountEntry> TruceMounts() const;

 private:
  std::vector<MountEntry> entries_;
};

// The Truce mount that holds `path`.
absl::StatusOr<MountEntry> FindMount(const std::string& path);

// The Truce mounts that this user may have meant by naming none. Fails if there is none.
absl::StatusOr<std::vector<MountEntry>> UsableMounts();

enum class MountHealth {
  kAlive,
  kDead,     // Its daemon is gone.
  kUnknown,  // It gave no answer in time, or is not ours to ask.
};

// Asks the kernel, from a child process. Takes two seconds at most.
MountHealth ProbeMount(const MountEntry& mount);

}  // namespace truce
