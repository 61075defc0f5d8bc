#include "daemon/preflight.h"

#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/fd.h"

namespace truce {

namespace fs = std::filesystem;

absl::Status CheckDirectory(std::string_view role, const fs::path& path) {
  struct stat info = {};
  if (stat(path.c_str(), &info) != 0)
    return ErrnoError("cannot use the {} {}", role, path.string());
  if (!S_ISDIR(info.st_mode)) return Error("the {} {} is not a directory", role, path.string());
  return absl::OkStatus();
}

absl::Status CheckFuse() {
  // The cache frees and invalidates single frames, which would take their neighbours along.
  if (const Bytes page(getpagesize()); page != Bytes(kFrameSize)) {
    return Error("this kernel's pages are {} KiB, and Truce needs 4 KiB; boot a kernel with those",
                 page.count() / 1024);
  }
  if (Fd(open("/dev/fuse", O_RDWR | O_CLOEXEC)).valid()) return absl::OkStatus();
  if (errno == ENOENT || errno == ENODEV || errno == ENXIO) {
    return Error(
        R"(FUSE is not available: /dev/fuse: {}; run "modprobe fuse", or give the container that )"
        "device",
        ErrnoText(errno));
  }
  return Error("cannot open /dev/fuse: {}; mount as root, or get access to that device",
               ErrnoText(errno));
}

absl::Status CheckSwapDirectory(const MountTable& table, const fs::path& directory) {
  constexpr std::string_view kWayOut = "mount with a --swap-dir on a disk";
  if (const MountEntry* mount = table.Holding(directory); mount != nullptr && mount->is_truce()) {
    return Error("the swap directory {} lies on the Truce mount {}; {}", directory.string(),
                 mount->mountpoint.string(), kWayOut);
  }
  TRUCE_RETURN_IF_ERROR(CheckDirectory("swap directory", directory));
  struct statfs info = {};
  if (statfs(directory.c_str(), &info) == 0 &&
      (info.f_type == TMPFS_MAGIC || info.f_type == RAMFS_MAGIC)) {
    return Error("the swap directory {} is held in RAM; {}", directory.string(), kWayOut);
  }
  return absl::OkStatus();
}

}  // namespace truce
