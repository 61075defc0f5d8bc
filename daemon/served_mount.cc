#include "daemon/served_mount.h"

#include <spdlog/spdlog.h>
#include <sys/file.h>

#include <thread>

#include "base/unmount.h"
#include "daemon/preflight.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int kTriesToLock = 200;
constexpr Duration kBetweenTries = std::chrono::milliseconds(10);

// Clears dead mounts off `mountpoint`. The descriptor that it returns holds back another daemon
// that is about to mount there, until it can see our mount.
absl::StatusOr<Fd> ClaimMountpoint(const fs::path& mountpoint) {
  std::optional<Fd> claim;
  while (true) {
    TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
    TRUCE_RETURN_IF_ERROR(CheckMountpoint(table, mountpoint));
    const MountEntry* top = table.Holding(mountpoint);
    if (top != nullptr && top->is_truce() && top->mountpoint == mountpoint) {
      TRUCE_RETURN_IF_ERROR(Unmount(mountpoint, Unmounting::kLazily));
    } else if (claim) {
      return *std::move(claim);
    } else {
      claim.emplace(open(mountpoint.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
      // Anyone who can read the directory can hold its lock, so it is not worth a long wait.
      for (int tries = 0; tries < kTriesToLock; ++tries) {
        if (flock(claim->get(), LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) break;
        std::this_thread::sleep_for(kBetweenTries);
      }
    }
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<ServedMount>> ServedMount::Start(const MountPlan& plan, Pools& pools,
                                                                std::function<void()> on_end) {
  std::unique_ptr<ServedMount> mount(new ServedMount(plan, pools, std::move(on_end)));
  TRUCE_RETURN_IF_ERROR(mount->Open());
  return mount;
}

absl::Status ServedMount::Open() {
  const MutexLock lock(mutex_);
  TRUCE_ASSIGN_OR_RETURN(lease_, plan_.settings.Blame("store", StoreLease::Open(plan_)));
  TRUCE_ASSIGN_OR_RETURN(const Fd claim, ClaimMountpoint(plan_.mountpoint));
  MountOptions options = {.mountpoint = plan_.mountpoint,
                          .source = plan_.source(),
                          .flags = plan_.flags,
                          .shared = plan_.store_options.shared,
                          .on_disconnect = [this] { End(); }};
  TRUCE_ASSIGN_OR_RETURN(
      mount_, plan_.settings.Blame(
                  "options", Mount::Start(pools_.file(), lease_->store(), std::move(options))));
  lease_->Keep();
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
  if (const absl::Status synced = mount_->Sync(); !synced.ok()) {
    return Error("{}; {} stays mounted: mend the store and try again, or use --force",
                 MessageOf(synced), plan_.mountpoint.string());
  }
  TRUCE_RETURN_IF_ERROR(mount_->Detach());
  return CloseLocked();
}

absl::Status ServedMount::Close() {
  const MutexLock lock(mutex_);
  return CloseLocked();
}

absl::Status ServedMount::CloseLocked() {
  if (!mount_) return outcome_;
  pools_.meter().Untrack(this);
  outcome_ = mount_->Close();
  mount_.reset();
  lease_.reset();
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
