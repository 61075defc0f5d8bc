#include "daemon/control/mount_table.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <deque>
#include <iterator>
#include <optional>

#include "base/fd.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int kMostSymlinks = 40;
constexpr unsigned kProbeSeconds = 2;

std::string Unescape(absl::string_view field) {
  return absl::StrReplaceAll(
      field, {{"\\040", " "}, {"\\011", "\t"}, {"\\012", "\n"}, {"\\043", "#"}, {"\\134", "\\"}});
}

unsigned NumberOrZero(absl::string_view text) {
  unsigned number = 0;
  return absl::SimpleAtoi(text, &number) ? number : 0;
}

// "36 35 0:42 / /mnt rw,nosuid shared:1 - fuse.truce /data rw,user_id=0,group_id=0"
std::optional<MountEntry> ParseEntry(absl::string_view line) {
  const std::vector<absl::string_view> fields = absl::StrSplit(line, ' ');
  const auto dash = std::ranges::find(fields, "-");
  if (dash - fields.begin() < 6 || fields.end() - dash < 4) return std::nullopt;
  const std::pair<absl::string_view, absl::string_view> device = absl::StrSplit(fields[2], ':');
  MountEntry entry = {.mountpoint = Unescape(fields[4]),
                      .type = std::string(dash[1]),
                      .source = Unescape(dash[2]),
                      .device = makedev(NumberOrZero(device.first), NumberOrZero(device.second))};
  for (absl::string_view option : absl::StrSplit(dash[3], ',')) {
    if (absl::ConsumePrefix(&option, "user_id=")) entry.owner = NumberOrZero(option);
    if (absl::ConsumePrefix(&option, "group_id=")) entry.owner_group = NumberOrZero(option);
  }
  return entry;
}

}  // namespace

bool IsWithin(const fs::path& path, const fs::path& directory) {
  return std::mismatch(directory.begin(), directory.end(), path.begin(), path.end()).first ==
         directory.end();
}

absl::StatusOr<MountTable> MountTable::Read() {
  const std::optional<std::string> text = ReadWholeFile("/proc/self/mountinfo");
  if (!text) return ErrnoError("cannot read /proc/self/mountinfo");
  return MountTable(*text);
}

MountTable::MountTable(const std::string& mountinfo) {
  for (const absl::string_view line : absl::StrSplit(mountinfo, '\n')) {
    if (std::optional<MountEntry> entry = ParseEntry(line)) entries_.push_back(*std::move(entry));
  }
}

fs::path MountTable::Resolve(const fs::path& path) const {
  std::error_code error;
  const fs::path absolute = fs::absolute(path, error);
  std::deque<fs::path> parts(absolute.begin(), absolute.end());
  fs::path resolved;
  for (int links = 0; !parts.empty();) {
    const fs::path part = std::move(parts.front());
    parts.pop_front();
    if (part.empty() || part == ".") continue;
    resolved = part == ".." ? resolved.parent_path() : resolved / part;
    const MountEntry* mount = Holding(resolved);
    if (mount != nullptr && mount->is_truce()) continue;
    const fs::path target = fs::read_symlink(resolved, error);
    if (error || ++links > kMostSymlinks) continue;
    parts.insert(parts.begin(), target.begin(), target.end());
    resolved = resolved.parent_path();
  }
  return resolved;
}

const MountEntry* MountTable::Holding(const fs::path& path) const {
  const MountEntry* deepest = nullptr;
  for (const MountEntry& entry : entries_) {
    if (!IsWithin(path, entry.mountpoint)) continue;
    if (deepest == nullptr || IsWithin(entry.mountpoint, deepest->mountpoint)) deepest = &entry;
  }
  return deepest;
}

std::vector<MountEntry> MountTable::TruceMounts() const {
  std::vector<MountEntry> mounts;
  std::ranges::copy_if(entries_, std::back_inserter(mounts), &MountEntry::is_truce);
  return mounts;
}

absl::StatusOr<MountEntry> FindMount(const std::string& path) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  const MountEntry* mount = table.Holding(table.Resolve(path));
  if (mount == nullptr || !mount->is_truce()) return Error("{:?} is not a Truce mount", path);
  return *mount;
}

absl::StatusOr<std::vector<MountEntry>> UsableMounts() {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  std::vector<MountEntry> mounts = table.TruceMounts();
  // Bind mounts of one filesystem count once.
  std::ranges::stable_sort(mounts, {}, &MountEntry::device);
  const auto same = [](const MountEntry& a, const MountEntry& b) { return a.device == b.device; };
  mounts.erase(std::unique(mounts.begin(), mounts.end(), same), mounts.end());
  if (mounts.size() > 1) {
    std::erase_if(mounts, [](const MountEntry& mount) {
      const bool another_users = geteuid() != 0 && mount.owner != 0 && mount.owner != geteuid();
      return another_users || ProbeMount(mount) == MountHealth::kDead;
    });
  }
  if (mounts.empty()) return Error(R"(no Truce mount is running; start one with "truce mount")");
  return mounts;
}

MountHealth ProbeMount(const MountEntry& mount) {
  const pid_t child = fork();
  if (child == 0) {
    // FUSE may answer nobody but the mount's owner, not even root.
    if (geteuid() == 0 && setgid(mount.owner_group) == 0) std::ignore = setuid(mount.owner);
    sigset_t none;
    sigemptyset(&none);
    pthread_sigmask(SIG_SETMASK, &none, nullptr);
    signal(SIGALRM, SIG_DFL);
    alarm(kProbeSeconds);
    struct statfs info = {};
    if (statfs(mount.mountpoint.c_str(), &info) != 0) _exit(errno);
    _exit(info.f_bsize == 0 ? EACCES : 0);
  }
  int status = 0;
  if (child < 0 || waitpid(child, &status, 0) < 0 || !WIFEXITED(status)) {
    return MountHealth::kUnknown;
  }
  const int error = WEXITSTATUS(status);
  if (error == ENOTCONN || error == ECONNABORTED) return MountHealth::kDead;
  return error == 0 ? MountHealth::kAlive : MountHealth::kUnknown;
}

}  // namespace truce
