#include "daemon/in_place/bind_mounts.h"

#include <linux/openat2.h>
#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/eventfd.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "base/clock.h"
#include "base/subprocess.h"
#include "daemon/in_place/cached_status.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int kMillisecondsBetweenLooks = 1000;
// After a rename the kernel detaches mounts one by one, also some that it already shows at the new
// path. So for this long, a mount that goes is not taken to have been unmounted on purpose.
constexpr Duration kSettlingTime = std::chrono::seconds(2);

// Users own these paths, and must not be able to send root's mounts elsewhere with a link.
Fd OpenWithoutLinks(int base, const fs::path& path) {
  const open_how how = {.flags = O_PATH | O_CLOEXEC, .resolve = RESOLVE_NO_SYMLINKS};
  const char* name = path.empty() ? "." : path.c_str();
  return Fd(static_cast<int>(syscall(SYS_openat2, base, name, &how, sizeof how)));
}

int MountIdOf(const Fd& file) { return static_cast<int>(CachedStatusOf(file).stx_mnt_id); }

bool IsTruceMount(int id) {
  const absl::StatusOr<MountTable> table = MountTable::Read();
  const MountEntry* mount = table.ok() ? table->Find(id) : nullptr;
  return mount != nullptr && mount->is_truce();
}

// Fails, with errno set, if it is busy.
bool UnmountBelow(int base, const fs::path& path, int flags = 0) {
  const Fd parent = OpenWithoutLinks(base, path.parent_path());
  const std::string name =
      fmt::format("/proc/self/fd/{}/{}", parent.get(), path.filename().string());
  return parent.valid() && umount2(name.c_str(), UMOUNT_NOFOLLOW | flags) == 0;
}

}  // namespace

void BindMounts::Bind::SetPath(fs::path now_at) {
  if (now_at != path) moved_at = SystemClock().Now();
  path = std::move(now_at);
}

BindMounts::BindMounts(fs::path directory, Fd beneath, const std::vector<MountEntry>& submounts,
                       const std::vector<FileInUse>& files_in_use)
    : directory_(std::move(directory)), beneath_(std::move(beneath)) {
  for (const MountEntry& mount : submounts) {
    binds_.push_back({.path = mount.mountpoint, .original_id = mount.id});
  }
  for (const FileInUse& file : files_in_use) {
    const fs::path path = file.path.parent_path();
    binds_.push_back(
        {.path = path,
         .user = file.process,
         .source = OpenWithoutLinks(beneath_.get(), path.lexically_relative(directory_))});
  }
  std::ranges::sort(binds_, {}, &Bind::path);
  if (!binds_.empty()) watcher_ = std::jthread([this](const auto& stop) { Watch(stop); });
}

absl::Status BindMounts::Attach() {
  const MutexLock lock(mutex_);
  if (binds_.empty()) return absl::OkStatus();
  truce_mount_id_ = MountIdOf(OpenWithoutLinks(AT_FDCWD, directory_));
  absl::Status outcome;
  for (Bind& bind : binds_) {
    if (bind.id == 0) outcome.Update(AttachOne(bind));
  }
  return outcome;
}

absl::Status BindMounts::AttachOne(Bind& bind) const {
  const auto failure = [&] { return ErrnoError("cannot keep {} visible", bind.path.string()); };
  const Fd source = OpenWithoutLinks(beneath_.get(), bind.path.lexically_relative(directory_));
  if (!source.valid()) return errno == ENOENT ? absl::OkStatus() : failure();
  const Fd copy(open_tree(source.get(), "", AT_EMPTY_PATH | OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC));
  if (!copy.valid()) return failure();
  const Fd target = OpenWithoutLinks(AT_FDCWD, bind.path);
  if (!target.valid()) return failure();
  // As a peer of the original, the copy would take the original's submounts along when it is
  // unmounted. The source is our own mount if that has propagated to a bind mount of the directory
  // inside itself; as a slave, such a copy would be mounted on itself.
  mount_attr change = {.propagation = MS_SLAVE};
  if (OnSameFilesystem(CachedStatusOf(source), CachedStatusOf(target)))
    change.propagation = MS_PRIVATE;
  if (mount_setattr(copy.get(), "", AT_EMPTY_PATH, &change, sizeof change) != 0 ||
      move_mount(copy.get(), "", target.get(), "",
                 MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH) != 0) {
    return failure();
  }
  bind.id = MountIdOf(copy);
  bind.displaced = false;
  return absl::OkStatus();
}

absl::Status BindMounts::Detach() {
  const MutexLock lock(mutex_);
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  // NOLINTNEXTLINE(modernize-loop-convert): clang 14 cannot compile libstdc++'s reverse_view.
  for (auto bind = binds_.rbegin(); bind != binds_.rend(); ++bind) {
    const MountEntry* mount = table.Find(bind->id);
    if (mount == nullptr) continue;
    bind->path = mount->mountpoint;
    if (table.Holding(bind->path) != mount || !UnmountBelow(AT_FDCWD, bind->path)) {
      return Error(R"(cannot unmount {}: it is busy; "fuser -vm {}" shows who uses it)",
                   directory_.string(), ShellQuote(bind->path.native()));
    }
    bind->id = 0;
  }
  return absl::OkStatus();
}

void BindMounts::Watch(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "truce-binds");
  const Fd changes(open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC));
  const Fd stopped(eventfd(0, EFD_CLOEXEC));
  const std::stop_callback wake(stop, [&] { eventfd_write(stopped.get(), 1); });
  while (!stop.stop_requested()) {
    // A rename moves a mount without an event, and a program's end raises none either.
    std::array<pollfd, 2> watched = {{{changes.get(), POLLPRI}, {stopped.get(), POLLIN}}};
    poll(watched.data(), watched.size(), kMillisecondsBetweenLooks);
    const MutexLock lock(mutex_);
    if (binds_.empty()) return;
    Review();
  }
}

void BindMounts::Review() {
  const absl::StatusOr<MountTable> table = MountTable::Read();
  if (!table.ok()) return;
  // If the whole Truce mount was detached, the originals are in use again. That may have happened
  // in the middle of reading the table, so ask a second one.
  const auto is_missing = [&](const Bind& bind) { return table->Find(bind.id) == nullptr; };
  if (std::ranges::any_of(binds_, is_missing) && !IsTruceMount(truce_mount_id_)) return;
  for (size_t i = binds_.size(); i-- > 0;) {
    Bind& bind = binds_[i];
    if (bind.id == 0) continue;
    const MountEntry* mount = table->Find(bind.id);
    // Any later mount can get the id of one that has gone.
    if (mount != nullptr && !IsWithin(mount->mountpoint, directory_)) mount = nullptr;
    if (mount != nullptr) bind.SetPath(mount->mountpoint);
    const bool gone = mount == nullptr ? FollowUnmount(bind, *table) : ReleaseIfUnused(bind);
    if (gone) binds_.erase(binds_.begin() + static_cast<ptrdiff_t>(i));
  }
  AttachDisplaced(*table);
}

void BindMounts::AttachDisplaced(const MountTable& table) {
  std::vector<fs::path> waiting;  // An inner one must wait for these, or they would cover it.
  for (Bind& bind : binds_) {
    const auto is_above = [&](const fs::path& path) { return IsWithin(bind.path, path); };
    if (!bind.displaced) continue;
    bind.path = PathBeneath(bind, table).value_or(bind.path);
    bind.moved_at = SystemClock().Now();
    if (!IsWithin(bind.path, directory_) || std::ranges::any_of(waiting, is_above)) continue;
    // A failure is tried again: the new name can take a second to show through the Truce mount.
    bind.displaced = !AttachOne(bind).ok();
    if (bind.displaced) waiting.push_back(bind.path);
    // If it got another's id, that one has been detached since the table was read.
    for (Bind& other : binds_) {
      if (&other == &bind || other.id == 0 || other.id != bind.id) continue;
      other.id = 0;
      other.displaced = true;
    }
  }
}

bool BindMounts::FollowUnmount(Bind& bind, const MountTable& table) const {
  const std::optional<fs::path> beneath = PathBeneath(bind, table);
  if (!beneath || !IsWithin(*beneath, directory_)) return true;
  bind.SetPath(*beneath);
  if (SystemClock().Now() - bind.moved_at > kSettlingTime) {
    // Nothing was renamed, so somebody has unmounted it.
    if (bind.original_id == 0 ||
        UnmountBelow(beneath_.get(), bind.path.lexically_relative(directory_))) {
      return true;
    }
    spdlog::warn("{} stays mounted: {}", bind.path.string(), ErrnoText(errno));
  }
  bind.id = 0;
  bind.displaced = true;
  return false;
}

std::optional<fs::path> BindMounts::PathBeneath(const Bind& bind, const MountTable& table) {
  if (bind.original_id != 0) {
    const MountEntry* original = table.Find(bind.original_id);
    return original != nullptr ? std::optional(original->mountpoint) : std::nullopt;
  }
  std::error_code error;
  fs::path path = fs::read_symlink(fmt::format("/proc/self/fd/{}", bind.source.get()), error);
  return error ? std::nullopt : std::optional(std::move(path));
}

bool BindMounts::ReleaseIfUnused(Bind& bind) {
  if (bind.original_id != 0 || (bind.user != 0 && kill(bind.user, 0) == 0)) return false;
  bind.user = 0;
  // Programs that came later use the bind mount itself, and keep it busy. The first call with
  // MNT_EXPIRE only tests for that, which spares a search of all processes each second.
  OpenWithoutLinks(AT_FDCWD, bind.path);  // Any use undoes an earlier such call.
  if (!UnmountBelow(AT_FDCWD, bind.path, MNT_EXPIRE)) {
    if (errno != EAGAIN) return false;
    // Earlier programs do not keep it busy, nor do those in containers.
    const std::vector<FileInUse> files = FindFilesInUse(bind.path);
    if (!files.empty()) bind.user = files.front().process;
    if (!files.empty() || !UnmountBelow(AT_FDCWD, bind.path)) return false;
  }
  spdlog::info("{} is no longer in use, and is now served by Truce", bind.path.string());
  return true;
}

}  // namespace truce
