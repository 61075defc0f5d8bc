#include "daemon/locked_store.h"

#include <sys/file.h>

#include <csignal>
#include <thread>

#include "base/clock.h"

namespace truce {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration kLongestWait = 60s;
constexpr Duration kBetweenLockTries = 20ms;

// Whether SIGINT or SIGTERM is pending. The daemon blocks them, and handles them only once it is
// serving.
bool ToldToStop() {
  sigset_t pending;
  sigpending(&pending);
  return sigismember(&pending, SIGINT) == 1 || sigismember(&pending, SIGTERM) == 1;
}

// A mount of `source` that is in use, as opposed to one that is ending.
std::optional<MountEntry> LiveMountOf(const std::string& source) {
  const absl::StatusOr<MountTable> table = MountTable::Read();
  if (!table.ok()) return std::nullopt;
  for (const MountEntry& mount : table->TruceMounts()) {
    if (mount.source == source && ProbeMount(mount) != MountHealth::kDead) return mount;
  }
  return std::nullopt;
}

// False if another process holds a lock that conflicts. Any other failure counts as success: some
// network filesystems have no locks, and if the directory could not be opened, opening the store
// will report why.
bool TryLockStore(const Fd& directory, const MountPlan& plan) {
  return flock(directory.get(), (plan.may_share_store() ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0 ||
         errno != EWOULDBLOCK;
}

absl::Status StoreInUse(const MountPlan& plan, const std::string& user) {
  return Error("the store {} is in use by {}{}", plan.source(), user,
               plan.store.kind == StoreLocation::Kind::kDirectory
                   ? "; to mount it more than once, give each mount --shared"
                   : "");
}

}  // namespace

absl::Status LockedStore::CheckNotInUse(const MountPlan& plan) {
  const std::optional<MountEntry> rival = LiveMountOf(plan.source());
  if (!rival) return absl::OkStatus();
  const Fd directory(open(plan.store.path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (TryLockStore(directory, plan)) return absl::OkStatus();
  return StoreInUse(plan, "the mount " + rival->mountpoint.string());
}

absl::StatusOr<std::unique_ptr<LockedStore>> LockedStore::Open(const MountPlan& plan,
                                                               const fs::path& directory) {
  std::unique_ptr<LockedStore> locked(new LockedStore(directory));
  std::error_code error;
  const bool existed = fs::exists(locked->directory_, error) || error;
  const bool is_volume = plan.store.kind == StoreLocation::Kind::kVolume;
  TRUCE_RETURN_IF_ERROR(locked->Lock(plan));
  const bool empty = !existed || fs::is_empty(locked->directory_, error);
  // Release the lock for a volume, because OpenStore takes the same lock itself.
  if (is_volume) locked->lock_.Reset();
  const StoreLocation location{plan.store.kind, directory};
  TRUCE_ASSIGN_OR_RETURN(locked->store_, OpenStore(location.ToString(), plan.store_options));
  if (is_volume && empty) {
    locked->leftovers_ = existed ? Leftovers::kContents : Leftovers::kDirectory;
  }
  return locked;
}

LockedStore::~LockedStore() {
  store_.reset();
  if (leftovers_ == Leftovers::kNone) return;
  // Delete only if the lock is free: another daemon may have opened the volume by now.
  lock_.Reset(open(directory_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0) return;
  std::error_code error;
  for (const fs::path& file : fs::directory_iterator(directory_, error))
    fs::remove_all(file, error);
  if (leftovers_ == Leftovers::kDirectory) fs::remove(directory_, error);
}

absl::Status LockedStore::Lock(const MountPlan& plan) {
  lock_.Reset(open(directory_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  const Instant deadline = SystemClock().Now() + kLongestWait;
  while (!TryLockStore(lock_, plan)) {
    if (const std::optional<MountEntry> rival = LiveMountOf(plan.source())) {
      return StoreInUse(plan, "the mount " + rival->mountpoint.string());
    }
    if (SystemClock().Now() > deadline || ToldToStop()) return StoreInUse(plan, "another process");
    std::this_thread::sleep_for(kBetweenLockTries);
  }
  return absl::OkStatus();
}

}  // namespace truce
