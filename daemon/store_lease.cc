#include "daemon/store_lease.h"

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

// The daemon blocks these signals, and looks at them only once it is serving.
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

}  // namespace

absl::StatusOr<std::unique_ptr<StoreLease>> StoreLease::Open(const MountPlan& plan) {
  std::unique_ptr<StoreLease> lease(new StoreLease(plan.store.path));
  std::error_code error;
  const bool existed = fs::exists(lease->directory_, error) || error;
  const bool is_volume = plan.store.kind == StoreLocation::Kind::kVolume;
  TRUCE_RETURN_IF_ERROR(lease->Lock(plan));
  const bool empty = !existed || fs::is_empty(lease->directory_, error);
  // A volume takes the same lock itself.
  if (is_volume) lease->lock_.Reset();
  TRUCE_ASSIGN_OR_RETURN(lease->store_, OpenStore(plan.source(), plan.store_options));
  if (is_volume && empty) {
    lease->leftovers_ = existed ? Leftovers::kContents : Leftovers::kDirectory;
  }
  return lease;
}

StoreLease::~StoreLease() {
  store_.reset();
  if (leftovers_ == Leftovers::kNone) return;
  // Another daemon may have been waiting for it.
  lock_.Reset(open(directory_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0) return;
  std::error_code error;
  for (const fs::path& file : fs::directory_iterator(directory_, error))
    fs::remove_all(file, error);
  if (leftovers_ == Leftovers::kDirectory) fs::remove(directory_, error);
}

absl::Status StoreLease::Lock(const MountPlan& plan) {
  // If it cannot be opened, the store says why. Some network filesystems have no such locks.
  lock_.Reset(open(directory_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  const bool may_share = plan.store_options.shared || plan.store_options.read_only;
  const char* way_out = plan.store.kind == StoreLocation::Kind::kDirectory
                            ? "; to mount it more than once, give each mount --shared"
                            : "";
  const Instant deadline = SystemClock().Now() + kLongestWait;
  while (flock(lock_.get(), (may_share ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0 &&
         errno == EWOULDBLOCK) {
    if (const std::optional<MountEntry> rival = LiveMountOf(plan.source())) {
      return Error("the store {} is in use by the mount {}{}", plan.source(),
                   rival->mountpoint.string(), way_out);
    }
    if (SystemClock().Now() > deadline || ToldToStop()) {
      return Error("the store {} is in use by another process{}", plan.source(), way_out);
    }
    std::this_thread::sleep_for(kBetweenLockTries);
  }
  return absl::OkStatus();
}

}  // namespace truce
