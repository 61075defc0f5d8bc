#include "daemon/mount_set.h"

#include <spdlog/spdlog.h>

#include "daemon/budget.h"
#include "daemon/start_check.h"

namespace truce {

MountSet::MountSet(Pools& pools, ControlAccess access, Handler handler,
                   std::function<void()> on_change)
    : pools_(pools),
      access_(access),
      handler_(std::move(handler)),
      on_change_(std::move(on_change)) {}

MountSet::~MountSet() {
  // A request that Remove waits for may add a mount.
  while (!empty()) Remove(Which::kAll).IgnoreError();
}

absl::Status MountSet::Add(const MountPlan& plan) {
  const MutexLock adding(adding_);
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_RETURN_IF_ERROR(CheckMountpointIsFree(table, plan));
  for (const auto& other : Live()) {
    TRUCE_RETURN_IF_ERROR(CheckApart(plan, other->plan()));
    const MountEntry* holder = table.Holding(plan.store.path);
    if (holder != nullptr && holder->device == other->device()) {
      return Error("the store {} lies on a bind mount of {}, which this daemon serves",
                   plan.source(), other->plan().mountpoint.string());
    }
  }

  TRUCE_ASSIGN_OR_RETURN(const std::shared_ptr<ServedMount> mount,
                         ServedMount::Start(plan, pools_, on_change_));
  const auto answer = [this, mount](const auto& request) { return handler_(*mount, request); };
  {
    // Hold the lock while the control server starts, so that its first request finds the mount in
    // the set.
    const MutexLock lock(mutex_);
    TRUCE_ASSIGN_OR_RETURN(auto control, ControlServer::Start(mount->device(), access_, answer));
    services_.push_back({mount, std::move(control)});
  }
  spdlog::info("{} is mounted on {}: {}", plan.source(), plan.mountpoint.string(),
               Describe(pools_.broker().settings()));
  on_change_();  // It may have ended already.
  return absl::OkStatus();
}

absl::Status MountSet::Remove(Which which) {
  std::list<Service> leaving;
  {
    const MutexLock lock(mutex_);
    for (auto next = services_.begin(); next != services_.end();) {
      const auto service = next++;
      if (which == Which::kAll || service->mount->ended()) {
        leaving.splice(leaving.begin(), services_, service);
      }
    }
  }
  absl::Status outcome;
  for (const Service& service : leaving) outcome.Update(service.mount->Close());
  return outcome;
}

std::vector<std::shared_ptr<ServedMount>> MountSet::Live() const {
  const MutexLock lock(mutex_);
  std::vector<std::shared_ptr<ServedMount>> live;
  for (const Service& service : services_) {
    if (!service.mount->ended()) live.push_back(service.mount);
  }
  return live;
}

bool MountSet::empty() const {
  const MutexLock lock(mutex_);
  return services_.empty();
}

}  // namespace truce
