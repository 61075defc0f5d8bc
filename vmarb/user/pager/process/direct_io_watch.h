// Finds processes whose pages the kernel may write to without pinning them.
//
// UFFDIO_MOVE refuses a page that is pinned for I/O, but takes one that is merely referenced.
// Some filesystems only reference the buffer of a direct read. The data would then arrive in a
// frame that the pager has already copied, and be lost. So a process that has such a file open is
// not paged. Nor is one that uses AIO or io_uring where such a filesystem is mounted, because its
// reads can outlast their descriptors.

#pragma once

#include <sys/types.h>

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/fd.h"
#include "vmarb/user/pager/process/process_view.h"

namespace truce {

class DirectIoWatch {
 public:
  struct Filesystem {
    std::string type;  // As in /proc/mounts. "fuse" also stands for "fuse.NAME".
    // The filesystem may use direct I/O even for a file opened without O_DIRECT.
    bool without_flag = false;
  };

  // The filesystems that do not pin read buffers on this kernel. A mount takes the first match.
  static std::vector<Filesystem> UnpinnedFilesystems();

  explicit DirectIoWatch(pid_t pid, std::vector<Filesystem> unpinned = UnpinnedFilesystems());

  // True if the process has a file on one of the `unpinned` filesystems open for direct reads, or
  // may have, now or at an earlier call. It costs one system call unless one of them is mounted.
  bool Look();
  bool found() const { return found_; }

 private:
  void ReadMounts();
  // Looks at the files of one thread. Empty if they cannot be read, as when it has exited.
  std::optional<bool> LookThrough(pid_t thread) const;
  bool IsUnpinned(const std::string& descriptor_info) const;

  const ProcessView view_;
  const std::vector<Filesystem> unpinned_;
  const Fd mount_table_;
  // Ids of the mounts where reads are unpinned with O_DIRECT, and even without it.
  std::set<long> with_flag_;
  std::set<long> without_flag_;
  bool found_ = false;
};

}  // namespace truce
