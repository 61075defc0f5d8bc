#include "base/unmount.h"

#include <sys/mount.h>

#include "base/subprocess.h"

namespace truce {

absl::Status Unmount(const std::filesystem::path& mountpoint, Unmounting how) {
  const bool lazily = how == Unmounting::kLazily;
  if (umount2(mountpoint.c_str(), UMOUNT_NOFOLLOW | (lazily ? MNT_DETACH : 0)) == 0) {
    return absl::OkStatus();
  }
  std::string cause = ErrnoText(errno);
  if (errno == EPERM) {
    const absl::Status helped = OutputOf({"fusermount3", lazily ? "-uz" : "-u", "--", mountpoint},
                                         std::chrono::minutes(1), {.environment = {"LC_ALL=C"}})
                                    .status();
    if (helped.ok()) return helped;
    cause = MessageOf(helped);
  }
  if (cause.ends_with(ErrnoText(EBUSY))) {
    cause = fmt::format(R"(it is busy; "fuser -vm {}" shows who uses it)",
                        ShellQuote(mountpoint.native()));
  }
  return Error("cannot unmount {}: {}", mountpoint.string(), cause);
}

}  // namespace truce
