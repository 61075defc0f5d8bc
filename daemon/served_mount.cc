#include "daemon/served_mount.h"

#include <spdlog/spdlog.h>
#include <sys/file.h>

#include <thread>

#include "base/unmount.h"
#include "daemon/preflight.h"
#include "daemon/start_check.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int kTriesToLock = 200;
constexpr Duration kBetweenTries = std::chrono::milliseconds(10);

// Locks the mountpoint, so that another daemon that is about to mount there waits and then sees
// our mount.
Fd LockMountpoint(const fs::path& mountpoint) {
  Fd lock(open(mountpoint.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  // Anyone who can read the directory can hold its lock, so it is not worth a long wait.
  for (int tries = 0; tries < kTriesToLock; ++tries) {
    if (flock(lock.get(), LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) break;
    std::this_thread::sleep_for(kBetweenTries);
  }
  return lock;
}

// Mount propagation can put a copy of a mount inside its own store, where a request would wait for
// itself.
absl::Status CheckNotInsideStore(const MountPlan& plan, dev_t device) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  for (const MountEntry& mount : table.TruceMounts()) {
    if (mount.device != device || mount.mountpoint == plan.mountpoint) continue;
    if (!IsWithin(mount.mountpoint, plan.store.path)) continue;
    return Error("the mount would also appear inside its own store, at the bind mount {}",
                 mount.mountpoint.string());
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status ClearMountpoint(const MountPlan& plan) {
  while (true) {
    TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
    TRUCE_RETURN_IF_ERROR(CheckMountpointIsFree(table, plan));
    if (table.Holding(plan.mountpoint) == table.HoldingBeneathTruce(plan.mountpoint)) {
      return CheckDirectory("mountpoint", plan.mountpoint);
    }
    TRUCE_RETURN_IF_ERROR(Unmount(plan.mountpoint, Unmounting::kLazily));
  }
}

absl::StatusOr<std::unique_ptr<ServedMount>> ServedMount::Start(const MountPlan& plan, Pools& pools,
                                                                std::function<void()> on_end) {
  std::unique_ptr<ServedMount> mount(new ServedMount(plan, pools, std::move(on_end)));
  TRUCE_RETURN_IF_ERROR(mount->Open());
  return mount;
}

absl::Status ServedMount::Open() {
  const MutexLock lock(mutex_);
  TRUCE_RETURN_IF_ERROR(plan_.in_place() ? OpenInPlace() : OpenElsewhere());
  if (!covered_ || !covered_->has_private_view()) {
    TRUCE_RETURN_IF_ERROR(CheckNotInsideStore(plan_, device_));
  }
  store_->Keep();
  return absl::OkStatus();
}

absl::Status ServedMount::OpenElsewhere() {
  TRUCE_ASSIGN_OR_RETURN(
      store_, plan_.settings.WithOrigin("store", LockedStore::Open(plan_, plan_.store.path)));
  TRUCE_RETURN_IF_ERROR(ClearMountpoint(plan_));
  const Fd mountpoint_lock = LockMountpoint(plan_.mountpoint);
  TRUCE_RETURN_IF_ERROR(ClearMountpoint(plan_));
  return StartServing(plan_.flags);
}

absl::Status ServedMount::OpenInPlace() {
  TRUCE_RETURN_IF_ERROR(ClearMountpoint(plan_));
  TRUCE_ASSIGN_OR_RETURN(covered_, CoveredDirectory::Open(plan_.mountpoint));
  // In place, the store and the mountpoint are one directory, so the store's lock covers both.
  TRUCE_ASSIGN_OR_RETURN(
      store_, plan_.settings.WithOrigin("store", LockedStore::Open(plan_, covered_->store_path())));
  TRUCE_RETURN_IF_ERROR(ClearMountpoint(plan_));
  TRUCE_ASSIGN_OR_RETURN(std::vector<std::string> flags, covered_->Prepare(plan_.flags));
  TRUCE_RETURN_IF_ERROR(StartServing(std::move(flags)));
  return covered_->AttachBinds();
}

absl::Status ServedMount::StartServing(std::vector<std::string> flags) {
  MountOptions options = {.mountpoint = plan_.mountpoint,
                          .source = plan_.source(),
                          .flags = std::move(flags),
                          .shared = plan_.store_options.shared,
                          .on_disconnect = [this] { End(); }};
  TRUCE_ASSIGN_OR_RETURN(
      mount_, plan_.settings.WithOrigin(
                  "options", Mount::Start(pools_.file(), store_->store(), std::move(options))));
  pools_.meter().Track(this, [mount = mount_.get()] { return mount->KernelMemory(); });
  TRUCE_ASSIGN_OR_RETURN(const MountEntry entry, FindMount(plan_.mountpoint));
  device_ = entry.device;
  return absl::OkStatus();
}

absl::Status ServedMount::Sync() {
  const MutexLock lock(mutex_);
  return mount_ ? mount_->Sync() : outcome_;
}

absl::Status ServedMount::Unmount() {
  const MutexLock lock(mutex_);
  if (!mount_) return outcome_;
  // Data loss does not block the unmount, since staying mounted would not bring the data back.
  // CloseLocked reports it.
  const absl::Status synced = SyncBeforeUnmount();
  absl::Status detached =
      synced.ok() || absl::IsDataLoss(synced)
          ? Detach()
          : Error("{}; {} stays mounted: mend the store and try again, or use --force",
                  MessageOf(synced), plan_.mountpoint.string());
  if (detached.ok()) return CloseLocked();
  mount_->SetWriteThrough(false);
  return detached;
}

// Unmounting in place uncovers the store at the same paths. A later write-back would then hide the
// latest data from readers for a while, and go over what they write.
absl::Status ServedMount::SyncBeforeUnmount() {
  if (covered_) mount_->SetWriteThrough(true);
  return mount_->Sync();
}

absl::Status ServedMount::Detach() {
  if (!covered_) return mount_->Detach();
  absl::Status detached = covered_->DetachBinds();
  if (detached.ok()) detached = mount_->Detach();
  if (detached.ok()) return detached;
  if (const absl::Status restored = covered_->AttachBinds(); !restored.ok()) {
    spdlog::error("{}", MessageOf(restored));
  }
  return detached;
}

absl::Status ServedMount::Close() {
  const MutexLock lock(mutex_);
  if (mount_ && covered_) SyncBeforeUnmount().IgnoreError();  // CloseLocked syncs again.
  return CloseLocked();
}

absl::Status ServedMount::CloseLocked() {
  if (!mount_) return outcome_;
  pools_.meter().Untrack(this);
  if (covered_) covered_->StopWatching();
  outcome_ = mount_->Close();
  mount_.reset();
  store_.reset();
  covered_.reset();
  if (outcome_.ok()) {
    spdlog::info("{} is unmounted, and everything is written", plan_.mountpoint.string());
  } else {
    spdlog::error("{} is unmounted: {}", plan_.mountpoint.string(), MessageOf(outcome_));
  }
  End();
  return outcome_;
}

void ServedMount::End() {
  ended_ = true;
  on_end_();
}

}  // namespace truce
