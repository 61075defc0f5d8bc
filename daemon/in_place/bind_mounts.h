// The bind mounts on top of a mount in place, which show parts of the covered directory as they
// were before. Needs CAP_SYS_ADMIN. There are two kinds:
//
//  - A copy of each mount that was below the directory. The original stays where it is, covered, so
//    that it is still there if the daemon crashes. When somebody unmounts the copy, the original is
//    unmounted too.
//  - Each directory with a file in use (see files_in_use.h). It is removed, and Truce serves the
//    directory, once no program uses such a file there.
//
// The kernel detaches a bind mount when a directory above it is renamed beneath the Truce mount. It
// is then attached again at its new path.

#pragma once

#include <filesystem>
#include <optional>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "base/units.h"
#include "daemon/control/mount_table.h"
#include "daemon/in_place/files_in_use.h"

namespace truce {

// Thread-safe.
class BindMounts {
 public:
  // Call it before mounting. `beneath` is an open descriptor of `directory`.
  BindMounts(std::filesystem::path directory, Fd beneath, const std::vector<MountEntry>& submounts,
             const std::vector<FileInUse>& files_in_use);

  // Makes those that are missing. The Truce mount must be serving requests.
  absl::Status Attach() ABSL_LOCKS_EXCLUDED(mutex_);
  // Removes them, so that the Truce mount can be unmounted. Fails at the first that is busy.
  absl::Status Detach() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  struct Bind {
    std::filesystem::path path;
    int original_id = 0;     // The mount that it copies. 0 for a directory with a file in use.
    pid_t user = 0;          // A process that uses such a file. 0 once there is none.
    int id = 0;              // In the mount table. 0 while it is not attached.
    Fd source;               // The directory with a file in use, beneath the Truce mount.
    bool displaced = false;  // It has been detached, and must be attached again.
    Instant moved_at;        // When `path` last changed, or it was attached again.

    void SetPath(std::filesystem::path now_at);
  };

  absl::Status AttachOne(Bind& bind) const;
  // The body of `watcher_`.
  void Watch(const std::stop_token& stop) ABSL_LOCKS_EXCLUDED(mutex_);
  void Review() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AttachDisplaced(const MountTable& table) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // These two return true if the bind mount is gone for good.
  bool FollowUnmount(Bind& bind, const MountTable& table) const;
  static bool ReleaseIfUnused(Bind& bind);
  // Where the mount or directory that it shows is now. Empty if that is gone.
  static std::optional<std::filesystem::path> PathBeneath(const Bind& bind,
                                                          const MountTable& table);

  const std::filesystem::path directory_;
  const Fd beneath_;
  Mutex mutex_;
  int truce_mount_id_ ABSL_GUARDED_BY(mutex_) = 0;
  std::vector<Bind> binds_ ABSL_GUARDED_BY(mutex_);  // Each before those below it.
  std::jthread watcher_;
};

}  // namespace truce
