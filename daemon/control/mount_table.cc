#include "daemon/control/mount_table.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <libmount.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <deque>
#include <iterator>
#include <memory>
#include <optional>

#include "base/fd.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int kMostSymlinks = 40;
constexpr unsigned kProbeSeconds = 2;

std::string TextOrEmpty(const char* text) { return text == nullptr ? "" : text; }

// The number after `prefix` in a list such as "rw,user_id=7" or "shared:1 master:2", or 0.
unsigned NumberAfter(absl::string_view prefix, const char* list) {
  const std::string text = TextOrEmpty(list);
  for (absl::string_view item : absl::StrSplit(text, absl::ByAnyChar(", "))) {
    unsigned number = 0;
    if (absl::ConsumePrefix(&item, prefix) && absl::SimpleAtoi(item, &number)) return number;
  }
  return 0;
}

MountEntry ToEntry(libmnt_fs* mount) {
  const char* options = mnt_fs_get_fs_options(mount);
  const char* propagation = mnt_fs_get_optional_fields(mount);
  return {.mountpoint = TextOrEmpty(mnt_fs_get_target(mount)),
          .type = TextOrEmpty(mnt_fs_get_fstype(mount)),
          .source = TextOrEmpty(mnt_fs_get_source(mount)),
          .device = mnt_fs_get_devno(mount),
          .owner = NumberAfter("user_id=", options),
          .owner_group = NumberAfter("group_id=", options),
          .id = mnt_fs_get_id(mount),
          .parent_id = mnt_fs_get_parent_id(mount),
          .peer_group = static_cast<int>(NumberAfter("shared:", propagation)),
          .master_group = static_cast<int>(NumberAfter("master:", propagation)),
          .flags = absl::StrSplit(TextOrEmpty(mnt_fs_get_vfs_options(mount)), ',')};
}

}  // namespace

bool MountEntry::HasFlag(std::string_view flag) const {
  return std::ranges::count(flags, flag) > 0;
}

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
  const std::unique_ptr<FILE, int (*)(FILE*)> stream(
      fmemopen(const_cast<char*>(mountinfo.data()), mountinfo.size(), "r"), fclose);
  const std::unique_ptr<libmnt_table, void (*)(libmnt_table*)> table(mnt_new_table(),
                                                                     mnt_unref_table);
  const std::unique_ptr<libmnt_iter, void (*)(libmnt_iter*)> position(
      mnt_new_iter(MNT_ITER_FORWARD), mnt_free_iter);
  if (!stream || mnt_table_parse_stream(table.get(), stream.get(), "mountinfo") != 0) return;
  for (libmnt_fs* mount = nullptr; mnt_table_next_fs(table.get(), position.get(), &mount) == 0;) {
    entries_.push_back(ToEntry(mount));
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
    if (IsOnTruce(resolved)) continue;
    const fs::path target = fs::read_symlink(resolved, error);
    if (error || ++links > kMostSymlinks) continue;
    parts.insert(parts.begin(), target.begin(), target.end());
    resolved = resolved.parent_path();
  }
  return resolved;
}

const MountEntry* MountTable::Holding(const fs::path& path) const {
  std::vector<const MountEntry*> on_the_way;
  for (const MountEntry& entry : entries_) {
    if (IsWithin(path, entry.mountpoint)) on_the_way.push_back(&entry);
  }
  // Walk down as the kernel does: from each mount, enter the child that the path meets first.
  std::ranges::stable_sort(on_the_way, {}, &MountEntry::mountpoint);
  const MountEntry* current = nullptr;
  const auto is_child = [&](const MountEntry* entry) {
    if (current != nullptr) return entry->parent_id == current->id;
    return entry->parent_id == entry->id || Find(entry->parent_id) == nullptr;
  };
  for (auto next = std::ranges::find_if(on_the_way, is_child); next != on_the_way.end();
       next = std::ranges::find_if(on_the_way, is_child)) {
    current = *next;
    on_the_way.erase(next);
  }
  return current;
}

const MountEntry* MountTable::HoldingBeneathTruce(const fs::path& path) const {
  const MountEntry* mount = Holding(path);
  while (mount != nullptr && mount->is_truce() && mount->mountpoint == path) {
    mount = mount->parent_id == mount->id ? nullptr : Find(mount->parent_id);
  }
  return mount;
}

bool MountTable::IsOnTruce(const fs::path& path) const {
  const MountEntry* mount = Holding(path);
  return mount != nullptr && mount->is_truce();
}

const MountEntry* MountTable::Find(int id) const {
  const auto found = std::ranges::find(entries_, id, &MountEntry::id);
  return found == entries_.end() ? nullptr : &*found;
}

std::vector<MountEntry> MountTable::VisibleBelow(const fs::path& directory) const {
  std::vector<MountEntry> mounts;
  std::ranges::copy_if(entries_, std::back_inserter(mounts), [&](const MountEntry& entry) {
    return entry.mountpoint != directory && IsWithin(entry.mountpoint, directory) &&
           Holding(entry.mountpoint) == &entry;
  });
  std::ranges::sort(mounts, {}, &MountEntry::mountpoint);
  return mounts;
}

bool MountTable::HasOtherBindMounts(const MountEntry& mount) const {
  const MountEntry* parent = Find(mount.parent_id);
  const int group = parent == nullptr ? 0 : parent->peer_group;
  return std::ranges::any_of(entries_, [&](const MountEntry& other) {
    if (other.device != mount.device || other.id == mount.id) return false;
    const MountEntry* its_parent = Find(other.parent_id);
    if (its_parent == nullptr || its_parent == parent) return true;
    // Unmounting `mount` also removes its propagated copies, and bind mounts inside the filesystem
    // itself, so those do not count.
    const bool propagated =
        group != 0 && (its_parent->peer_group == group || its_parent->master_group == group);
    return !propagated && its_parent->device != mount.device;
  });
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
