#include "tools/bench/linux_swap.h"

#include <sys/stat.h>
#include <sys/swap.h>
#include <unistd.h>

#include <cstdlib>

namespace truce {
namespace {

namespace fs = std::filesystem;

bool WriteTo(const char* path, std::string_view text) {
  const Fd file(open(path, O_WRONLY | O_CLOEXEC));
  return write(file.get(), text.data(), text.size()) == std::ssize(text);
}

absl::Status StartSwapping(const ScratchDir& scratch, Bytes size) {
  const std::string path = scratch.path() / "linux.swap";
  if (const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
      !file.valid() || fallocate(file.get(), 0, 0, size.count()) != 0) {
    return ErrnoError("cannot make the swap file {}", path);
  }
  TRUCE_RETURN_IF_ERROR(OutputOf({"/sbin/mkswap", path}, std::chrono::minutes(1)).status());
  scratch.AtCleanup("swapoff " + ShellQuote(path));
  // Ahead of any swap that the machine has, which may be on another kind of device.
  if (swapon(path.c_str(), SWAP_FLAG_PREFER | SWAP_FLAG_PRIO_MASK) != 0) {
    return ErrnoError("cannot swap to {}", path);
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<LinuxSwap> LinuxSwap::Create(const ScratchDir& scratch, Bytes swap_size) {
  if (geteuid() != 0) return Error("--with-linux needs root, for a cgroup and a swap file");
  std::optional<MemoryCgroup> cgroup = MemoryCgroup::Own();
  if (!cgroup) return Error("--with-linux needs memory cgroups, and this process is in none");
  const fs::path own = cgroup->directory;
  const fs::path& directory = cgroup->directory /= scratch.path().filename();
  // Its processes may take a moment to die.
  scratch.AtCleanup(
      fmt::format("for _ in $(seq 50); do rmdir {0}; [ -d {0} ] || break; sleep 0.1; done",
                  ShellQuote(directory.string())));
  if (mkdir(directory.c_str(), 0755) != 0) {
    return ErrnoError("cannot make the cgroup {}", directory.string());
  }
  if (access((directory / cgroup->limit_file()).c_str(), W_OK) != 0) {
    return Error("the cgroup {} does not pass the memory controller on to its children",
                 own.string());
  }
  TRUCE_RETURN_IF_ERROR(StartSwapping(scratch, swap_size));
  return LinuxSwap(*std::move(cgroup));
}

SpawnOptions LinuxSwap::Inside() const {
  return {.before_exec = [members = cgroup_.directory / "cgroup.procs"] {
    if (!WriteTo(members.c_str(), "0")) _exit(126);
  }};
}

void LinuxSwap::PageOut() const {
  const char* file = cgroup_.version == 1 ? "memory.force_empty" : "memory.reclaim";
  WriteTo((cgroup_.directory / file).c_str(), std::to_string(Usage().count()));
}

Bytes LinuxSwap::Usage() const {
  const char* file = cgroup_.version == 1 ? "memory.usage_in_bytes" : "memory.current";
  return Bytes(std::atoll(ReadWholeFile(cgroup_.directory / file).value_or("").c_str()));
}

}  // namespace truce
