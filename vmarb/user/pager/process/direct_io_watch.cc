#include "vmarb/user/pager/process/direct_io_watch.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/utsname.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <sstream>

namespace truce {

std::vector<DirectIoWatch::Filesystem> DirectIoWatch::UnpinnedFilesystems() {
  std::vector<Filesystem> filesystems = {{"nfs"}, {"nfs4"}, {"ceph"}, {"9p"}, {"lustre"}, {"zfs"}};
  // FUSE pins from Linux 6.9 on. Any server but Truce's may turn on direct I/O by itself.
  utsname kernel{};
  uname(&kernel);
  if (std::string_view(kernel.release).starts_with("6.8.")) {
    filesystems.insert(filesystems.end(),
                       {{"fuse.truce"}, {"fuse", true}, {"fuseblk", true}, {"virtiofs", true}});
  }
  return filesystems;
}

DirectIoWatch::DirectIoWatch(pid_t pid, std::vector<Filesystem> unpinned)
    : view_(pid),
      unpinned_(std::move(unpinned)),
      mount_table_(open(fmt::format("/proc/{}/mountinfo", view_.LiveThread()).c_str(),
                        O_RDONLY | O_CLOEXEC)) {
  ReadMounts();
}

bool DirectIoWatch::Look() {
  pollfd changed = {mount_table_.get(), POLLPRI};
  if (poll(&changed, 1, 0) > 0) ReadMounts();
  if (found_ || (with_flag_.empty() && without_flag_.empty())) return found_;
  // The agent's thread has descriptors of its own.
  const std::optional<pid_t> agent = view_.FindThread(kAgentThreadName);
  for (const ThreadState& thread : view_.Threads()) {
    const std::optional<bool> seen = thread.id == agent ? std::nullopt : LookThrough(thread.id);
    if (seen) return found_ = *seen;
  }
  return found_ = true;
}

std::optional<bool> DirectIoWatch::LookThrough(pid_t thread) const {
  const std::string directory = fmt::format("/proc/{}/task/{}", view_.pid(), thread);
  std::error_code error;
  for (std::filesystem::directory_iterator file(directory + "/fdinfo", error), end; file != end;
       file.increment(error)) {
    if (IsUnpinned(ReadWholeFile(file->path()).value_or(""))) return true;
  }
  // An exiting thread loses its mappings before its files, so this shows that the list was whole.
  const std::string maps = ReadWholeFile(directory + "/maps").value_or("");
  if (error || maps.empty()) return std::nullopt;
  return maps.find(" /[aio]") != std::string::npos ||
         maps.find(" anon_inode:[io_uring]") != std::string::npos;
}

void DirectIoWatch::ReadMounts() {
  // A mount that is gone stays on the lists, as a file on it may still be open.
  std::istringstream table(ReadWholeFile(mount_table_.get()).value_or(""));
  for (std::string line; std::getline(table, line);) {
    const size_t separator = line.find(" - ");
    if (separator == std::string::npos) continue;
    const std::string_view rest = std::string_view(line).substr(separator + 3);
    const auto match = std::ranges::find_if(unpinned_, [&](const Filesystem& filesystem) {
      return rest.starts_with(filesystem.type + " ") || rest.starts_with(filesystem.type + ".");
    });
    if (match == unpinned_.end()) continue;
    (match->without_flag ? without_flag_ : with_flag_)
        .insert(std::strtol(line.c_str(), nullptr, 10));
  }
}

bool DirectIoWatch::IsUnpinned(const std::string& descriptor_info) const {
  // An io_uring whose rings are in the program's own memory shows only here.
  if (descriptor_info.find("\nSqMask:") != std::string::npos) return true;
  const auto field = [&](std::string_view name, int base) {
    const size_t at = descriptor_info.find(name);
    return at == std::string::npos ? -1
                                   : std::strtol(&descriptor_info[at + name.size()], nullptr, base);
  };
  const long flags = field("\nflags:", 8);
  const long mount = field("\nmnt_id:", 10);
  if ((flags & O_ACCMODE) == O_WRONLY) return false;
  return without_flag_.contains(mount) || ((flags & O_DIRECT) != 0 && with_flag_.contains(mount));
}

}  // namespace truce
