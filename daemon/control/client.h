// Asks a mount's daemon for something. A call waits as long as the daemon says that it is working,
// and fails after a few seconds of silence.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"
#include "base/status.h"
#include "base/units.h"
#include "daemon/control/mount_table.h"

namespace truce {

// What `truce run` needs to start a job.
struct RunReply {
  // If true, the job needs no pager of its own, and the other members are unused.
  bool paged_by_kernel() const { return swap_directory.empty(); }

  Fd connection;  // Blocking and close-on-exec. The VM pool has its other end.
  std::string swap_directory;
};

struct Adoption {
  int64_t processes = 0;
  std::string obstacle;  // Why they are only counted, and how to fix that; or empty.
};

class ControlClient {
 public:
  static constexpr Duration kDefaultTimeout = std::chrono::seconds(5);

  // For the mount that holds `path`. With no path, for any mount of the only running daemon.
  static absl::StatusOr<ControlClient> For(const std::optional<std::string>& path);
  explicit ControlClient(MountEntry mount, Duration timeout = kDefaultTimeout)
      : mount_(std::move(mount)), timeout_(timeout) {}

  const MountEntry& mount() const { return mount_; }

  absl::StatusOr<std::string> StatusJson() const;
  absl::StatusOr<std::string> HistoryJson() const;
  absl::Status Sync() const;
  // Each assignment is KEY=VALUE. All take effect, or none.
  absl::Status Set(const std::vector<std::string>& assignments) const;
  // Has the daemon serve one more mount, of which these are the settings. Paths are absolute.
  absl::Status Join(const std::vector<std::string>& assignments) const;
  // Returns when everything is written and the store is closed. Without `force`, a mount that is in
  // use, or whose data cannot be written, stays as it is.
  absl::Status Unmount(bool force) const;
  // For the words of these three, see protocol.h.
  absl::StatusOr<RunReply> BeginRun(const std::vector<std::string>& words = {}) const;
  absl::StatusOr<Adoption> Adopt(const std::vector<std::string>& words) const;
  absl::Status Release(const std::vector<std::string>& words) const;
  // A connection on which the daemon sends a trace: see control::kTrace.
  absl::StatusOr<Fd> BeginTrace() const;

  // A connection to a process of the mount's owner or of root, with no request sent yet.
  absl::StatusOr<Fd> Connect() const;

 private:
  absl::StatusOr<std::string> Call(std::string_view verb, std::vector<std::string> words) const;
  absl::StatusOr<std::string> Exchange(int connection, std::string_view verb,
                                       std::vector<std::string> words) const;
  // Returns an invalid Fd if no daemon is listening.
  absl::StatusOr<Fd> TryConnect() const;
  absl::Status TimeoutError() const;

  MountEntry mount_;
  Duration timeout_;
};

}  // namespace truce
