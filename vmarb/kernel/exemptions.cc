#include "vmarb/kernel/exemptions.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <string_view>

namespace truce {
namespace {

// Storage services that can be recognised only by their command name.
constexpr auto kStorageServices = std::to_array<std::string_view>(
    {"blkmapd",  "ceph-mds", "ceph-mon", "ceph-osd",   "dmeventd",   "glusterd",   "glusterfsd",
     "gssproxy", "iscsid",   "iscsiuio", "mdmon",      "multipathd", "nbd-client", "nbd-server",
     "nbdkit",   "qemu-nbd", "rpc.gssd", "rpc.idmapd", "rpc.mountd", "rpc.statd"});

// The devices through which a process serves a filesystem or a disk.
constexpr auto kServerDevices =
    std::to_array<std::string_view>({"/dev/fuse", "/dev/cuse", "/dev/ublkc", "/dev/nbd"});

bool ServesStorage(const Fd& directory) {
  return std::ranges::any_of(NumberedEntries(directory.get(), "fd"), [&](int fd) {
    std::array<char, 64> target{};
    const std::string link = fmt::format("fd/{}", fd);
    if (readlinkat(directory.get(), link.c_str(), target.data(), target.size() - 1) <= 0) {
      return false;
    }
    const std::string_view path = target.data();
    // A FUSE connection's abort file identifies the helper process that aborts the connection if
    // its daemon is killed.
    return path.ends_with("/abort") ||
           std::ranges::any_of(kServerDevices,
                               [&](std::string_view device) { return path.starts_with(device); });
  });
}

}  // namespace

std::optional<std::string> FindExemption(pid_t pid, const Fd& directory,
                                         const ProcessIdentity& identity) {
  if (pid == getpid()) return "the daemon itself";
  if (identity.is_kernel_thread) return "a kernel thread";
  if (identity.command == "truce-pager") return "a pager of Truce";
  if (identity.is_io_flusher || std::ranges::count(kStorageServices, identity.command) > 0 ||
      ServesStorage(directory)) {
    return "a server of a filesystem or a disk";
  }
  return std::nullopt;
}

}  // namespace truce
