// One store, served to the kernel at one path. Several mounts may share a cache.

#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "base/status.h"
#include "cache/file_cache.h"

namespace truce {

class Store;

struct MountOptions {
  // An absolute path.
  std::string mountpoint;
  // What the mount table shows as the source.
  std::string source;
  // As after -o, one to an element: "ro", "allow_other", "noexec".
  std::vector<std::string> flags;
  // Other machines use the store too: keep close-to-open consistency with them.
  bool shared = false;
  // Called once, from a thread of the mount, when the kernel has ended the connection, as after a
  // plain umount. It must not wait for the mount. The owner then calls Close.
  std::function<void()> on_disconnect;
};

// Thread-safe, except that nothing may overlap Close.
class Mount {
 public:
  // Mounts as type fuse.truce, through fusermount3 unless we are root, and returns once requests
  // are being served. On failure nothing is left mounted. `cache` and `store` outlive the mount.
  // The new threads inherit the caller's signal mask, and no signal handler is installed.
  static absl::StatusOr<std::unique_ptr<Mount>> Start(FileCache& cache, Store& store,
                                                      MountOptions options);

  // Closes the mount, if nobody has.
  virtual ~Mount() = default;

  // Makes everything written so far durable, through shared mappings too. Fails, naming the cause,
  // if some of it could not be written. Once anything has been lost for good, a sync that has no
  // other error fails with absl::StatusCode::kDataLoss.
  virtual absl::Status Sync() = 0;

  // While this is on, each write goes to the store before it returns.
  virtual void SetWriteThrough(bool on) = 0;

  // Takes the mount out of the file tree, as umount does. If it is in use this fails and changes
  // nothing. Close comes next.
  virtual absl::Status Detach() = 0;

  // Stops serving, even if files are open or mapped, leaves nothing mounted, and makes everything
  // written so far durable. Fails if data was lost. Pageout must still be running.
  virtual absl::Status Close() = 0;

  // An estimate of the kernel's inodes, names and listings for this mount, for the ledger's
  // overhead. Cheap, and may be called at any time.
  virtual Bytes KernelMemory() const = 0;
};

}  // namespace truce
