// The kernel's table of mounts. Nothing here sends a request to a Truce mount from this process, so
// it is safe to use when a daemon is stopped or dead, and inside the daemon itself.

#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <string_view>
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
  // The kernel's numbers for this mount and for the one that it is attached to.
  int id = 0;
  int parent_id = 0;
  // Mount propagation: the peer group that it is in, and the one that it is a slave of. 0 for none.
  int peer_group = 0;
  int master_group = 0;
  std::vector<std::string> flags;  // Such as "ro" and "nosuid".

  bool is_truce() const { return type == "fuse.truce"; }
  bool HasFlag(std::string_view flag) const;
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
  // The mount that a resolved path leads to, or null. Mounts that others cover do not count.
  const MountEntry* Holding(const std::filesystem::path& path) const;
  // Likewise, but it looks beneath any Truce mount whose mountpoint is exactly `path`.
  const MountEntry* HoldingBeneathTruce(const std::filesystem::path& path) const;
  bool IsOnTruce(const std::filesystem::path& path) const;
  // Null if there is no mount with that id.
  const MountEntry* Find(int id) const;

  std::vector<MountEntry> TruceMounts() const;
  // The mounts strictly below `directory` that are not covered, each before those below it.
  std::vector<MountEntry> VisibleBelow(const std::filesystem::path& directory) const;
  // Whether the filesystem would still be mounted somewhere after `mount` was unmounted.
  bool HasOtherBindMounts(const MountEntry& mount) const;

 private:
  std::vector<MountEntry> entries_;
};

// The Truce mount that holds `path`.
absl::StatusOr<MountEntry> FindMount(const std::string& path);

// The Truce mounts to choose from when the user names none. Fails if there is none.
absl::StatusOr<std::vector<MountEntry>> UsableMounts();

enum class MountHealth {
  kAlive,
  kDead,     // Its daemon is gone.
  kUnknown,  // It gave no answer in time, or this user may not access it.
};

// Asks the kernel, from a child process. Takes two seconds at most.
MountHealth ProbeMount(const MountEntry& mount);

}  // namespace truce
