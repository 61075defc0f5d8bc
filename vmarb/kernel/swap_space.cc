#include "vmarb/kernel/swap_space.h"

#include "base/fd.h"
#include "base/proc_text.h"
#include "vmarb/host/cgroup.h"

namespace truce {
namespace {

absl::Status CheckSwapExists(const std::filesystem::path& root) {
  const std::string meminfo = ReadWholeFile(root / "proc/meminfo").value_or("");
  if (KibibytesAfter(meminfo, "SwapTotal:") == Frames(0)) {
    return Error(
        "the system has no swap; add a swap file (mkswap, swapon) or zram (the package "
        "systemd-zram-generator)");
  }
  const std::optional<MemoryCgroup> own = MemoryCgroup::Own(root);
  if (!own) return absl::OkStatus();
  for (const MemoryCgroup& level : own->WithAncestors()) {
    // The service keeps the daemon itself out of swap. That says nothing about programs, unless
    // this cgroup has a memory limit, which makes it the one that the budget covers.
    if (level.directory == own->directory && level.directory != level.hierarchy &&
        !level.OwnLimit())
      continue;
    if (ReadWholeFile(level.directory / "memory.swap.max") == "0\n") {
      return Error("the cgroup {} may use no swap; raise its memory.swap.max",
                   level.directory.string());
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CheckSwapHasRoom(const std::filesystem::path& root) {
  TRUCE_RETURN_IF_ERROR(CheckSwapExists(root));
  const std::string meminfo = ReadWholeFile(root / "proc/meminfo").value_or("");
  if (KibibytesAfter(meminfo, "SwapFree:") < KibibytesAfter(meminfo, "SwapTotal:") / 5) {
    return Error("the system's swap is four fifths full; add a swap file or zram");
  }
  return absl::OkStatus();
}

}  // namespace truce
