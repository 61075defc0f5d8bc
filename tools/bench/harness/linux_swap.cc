#include "tools/bench/harness/linux_swap.h"

#include <sys/swap.h>
#include <unistd.h>

namespace truce {
namespace {

absl::Status StartSwapping(const ScratchDir& scratch, Bytes size) {
  const std::string path = scratch.path() / "linux.swap";
  if (const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
      !file.valid() || fallocate(file.get(), 0, 0, size.count()) != 0) {
    return ErrnoError("cannot make the swap file {}", path);
  }
  TRUCE_RETURN_IF_ERROR(OutputOf({"/sbin/mkswap", path}, std::chrono::minutes(1)).status());
  scratch.AtCleanup("swapoff " + ShellQuote(path));
  // Give it the highest priority, ahead of any swap that the machine has, which may be on another
  // kind of device.
  if (swapon(path.c_str(), SWAP_FLAG_PREFER | SWAP_FLAG_PRIO_MASK) != 0) {
    return ErrnoError("cannot swap to {}", path);
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<ChildCgroup> SetUpLinuxSwap(const ScratchDir& scratch, Bytes swap_size) {
  if (geteuid() != 0) return Error("comparing with Linux needs root, for a cgroup and a swap file");
  TRUCE_ASSIGN_OR_RETURN(ChildCgroup cgroup, ChildCgroup::Create(scratch));
  TRUCE_RETURN_IF_ERROR(StartSwapping(scratch, swap_size));
  return cgroup;
}

}  // namespace truce
