#include "daemon/in_place/files_in_use.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <map>
#include <optional>

#include "base/fd.h"
#include "daemon/in_place/cached_status.h"
#include "fs/store/export_handle.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

// Processes end at any time, so a listing that fails is no error.
std::vector<fs::path> EntriesOf(const fs::path& directory) {
  std::vector<fs::path> entries;
  std::error_code error;
  for (fs::directory_iterator next(directory, error), end; !error && next != end;
       next.increment(error)) {
    entries.push_back(next->path());
  }
  return entries;
}

Fd OpenPath(const fs::path& path, int flags = 0) {
  return Fd(open(path.c_str(), O_PATH | O_CLOEXEC | flags));
}

// The file `maps` pads a low address with zeros, which a name in `map_files` must not have.
std::string MapFileName(absl::string_view range) {
  const std::pair<absl::string_view, absl::string_view> ends = absl::StrSplit(range, '-');
  uint64_t begin = 0;
  uint64_t end = 0;
  const bool valid =
      absl::SimpleHexAtoi(ends.first, &begin) && absl::SimpleHexAtoi(ends.second, &end);
  return valid ? fmt::format("{:x}-{:x}", begin, end) : "";
}

// SQLite locks a database only during a transaction, unless it has a write-ahead log.
bool IsSqliteDatabase(const fs::path& file) {
  constexpr std::string_view kHeader = "SQLite format 3";
  const Fd opened(open(file.c_str(), O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
  std::string start(kHeader.size(), '\0');
  return pread(opened.get(), start.data(), start.size(), 0) > 0 && start == kHeader;
}

class UseFinder {
 public:
  explicit UseFinder(const fs::path& directory)
      : prefix_(directory / ""),
        directory_(open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)) {
    // "0000000000000000: 00000002 00000000 00010000 0001 01 31337 /home/a/socket"
    const std::string table = ReadWholeFile("/proc/net/unix").value_or("");
    for (const absl::string_view line : absl::StrSplit(table, '\n')) {
      const size_t start = line.find(" /");
      if (start == line.npos) continue;
      const std::string inode(line.substr(0, start).substr(line.rfind(' ', start - 1) + 1));
      sockets_["socket:[" + inode + "]"] = std::string(line.substr(start + 1));
    }
  }

  void Examine(pid_t process) {
    const fs::path proc = fmt::format("/proc/{}", process);
    for (const fs::path& descriptor : EntriesOf(proc / "fd")) {
      ExamineDescriptor(process, descriptor, proc / "fdinfo" / descriptor.filename());
    }
    // "7f00-7f80 rw-s 00000000 08:01 1234    /home/a/file"
    const std::string maps = ReadWholeFile(proc / "maps").value_or("");
    for (const absl::string_view line : absl::StrSplit(maps, '\n')) {
      const size_t start = line.find('/');
      const size_t range_end = line.substr(0, start).find(" rw-s ");
      if (start == line.npos || range_end == line.npos) continue;
      const fs::path link = proc / "map_files" / MapFileName(line.substr(0, range_end));
      const std::string path = PathHere(link).value_or(std::string(line.substr(start)));
      if (Is(S_IFREG, path)) found_.push_back({path, process, "shares memory through"});
    }
  }

  std::vector<FileInUse> Take() { return std::move(found_); }

 private:
  void ExamineDescriptor(pid_t process, const fs::path& descriptor, const fs::path& details) {
    std::error_code error;
    std::string target = fs::read_symlink(descriptor, error);
    if (const auto socket = sockets_.find(target); socket != sockets_.end()) {
      if (Is(S_IFSOCK, socket->second)) found_.push_back({socket->second, process, "listens on"});
      return;
    }
    if (target.starts_with('/')) target = PathHere(descriptor).value_or(target);
    if (!Is(S_IFREG, target)) return;
    if (ReadWholeFile(details).value_or("").find("\nlock:") != std::string::npos) {
      found_.push_back({target, process, "holds a lock on"});
    } else if (IsOpenForWriting(descriptor) && IsSqliteDatabase(descriptor)) {
      found_.push_back({target, process, "uses the database"});
    }
  }

  // A link in /proc shows the path by which the file was opened. That may be through a bind mount,
  // in a container, or on a mount that has been detached, as a crashed daemon's are. This gives the
  // file's path on the directory's own mount, if it has one. It needs CAP_DAC_READ_SEARCH.
  std::optional<std::string> PathHere(const fs::path& link) const {
    const Fd opened = OpenPath(link);
    const struct statx file = CachedStatusOf(opened, STATX_TYPE | STATX_INO);
    if (!S_ISREG(file.stx_mode) || !MayBeOnThisFilesystem(file)) return std::nullopt;
    const std::optional<ExportHandle> handle = ExportHandle::Of(opened.get());
    if (!handle) return std::nullopt;
    const Fd reopened = handle->Open(directory_.get());
    std::error_code error;
    const fs::path path = fs::read_symlink(fmt::format("/proc/self/fd/{}", reopened.get()), error);
    if (error || !path.native().starts_with(prefix_)) return std::nullopt;
    // A handle of another filesystem may happen to name a file on this one.
    const struct statx found = CachedStatusOf(OpenPath(path, O_NOFOLLOW), STATX_INO);
    const bool same = found.stx_ino == file.stx_ino && OnSameFilesystem(found, file);
    return same ? std::optional(path.string()) : std::nullopt;
  }

  // Another filesystem's handle could lead ext4 to an inode that it never initialized, which it
  // would take for damage. btrfs only looks a handle up, and gives each subvolume its own device.
  bool MayBeOnThisFilesystem(const struct statx& file) const {
    struct statfs filesystem = {};
    return OnSameFilesystem(file, CachedStatusOf(directory_)) ||
           (fstatfs(directory_.get(), &filesystem) == 0 && filesystem.f_type == BTRFS_SUPER_MAGIC);
  }

  // The mode of a link in /proc/PID/fd tells how the file was opened.
  static bool IsOpenForWriting(const fs::path& descriptor) {
    struct stat link = {};
    return lstat(descriptor.c_str(), &link) == 0 && (link.st_mode & S_IWUSR) != 0;
  }

  // Whether `path` lies below the directory and has that type. A deleted file does not.
  bool Is(mode_t type, const std::string& path) const {
    return path.starts_with(prefix_) &&
           (CachedStatusOf(OpenPath(path, O_NOFOLLOW), STATX_TYPE).stx_mode & S_IFMT) == type;
  }

  const std::string prefix_;
  const Fd directory_;
  std::map<std::string, std::string> sockets_;  // Their paths, by their links in /proc/PID/fd.
  std::vector<FileInUse> found_;
};

}  // namespace

std::string FileInUse::Describe() const {
  std::string name = ReadWholeFile(fmt::format("/proc/{}/comm", process)).value_or("a program");
  absl::StripAsciiWhitespace(&name);
  return fmt::format("{} (process {}) {} {}", name, process, use, path.string());
}

std::vector<FileInUse> FindFilesInUse(const fs::path& directory) {
  UseFinder finder(directory);
  for (const fs::path& entry : EntriesOf("/proc")) {
    pid_t process = 0;
    if (absl::SimpleAtoi(entry.filename().native(), &process)) finder.Examine(process);
  }
  return finder.Take();
}

}  // namespace truce
