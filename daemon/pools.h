#pragma once

#include <thread>

#include "cache/file_cache.h"
#include "daemon/control/status.h"
#include "daemon/overhead_meter.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pageout.h"
#include "vmarb/host/host_monitor.h"
#include "vmarb/jobs/vm_pool.h"
#include "vmarb/kernel/kernel_backend.h"
#include "vmarb/user/link/user_backend.h"

namespace truce {

// One budget, the two pools that share it, and the threads that keep them within it.
class Pools {
 public:
  explicit Pools(const BudgetSettings& settings);
  // Every mount must be closed by now.
  ~Pools();

  FrameBroker& broker() { return broker_; }
  FileCache& file() { return file_; }
  VmPool& vm() { return vm_; }
  UserBackend& user() { return user_; }
  KernelBackend& kernel() { return kernel_; }
  OverheadMeter& meter() { return meter_; }

  // All of the status that the pools know.
  DaemonStatus Status();

 private:
  FrameBroker broker_;
  FileCache file_{broker_};
  VmPool vm_{broker_};
  UserBackend user_{broker_, vm_};
  KernelBackend kernel_{broker_, vm_, [this] { return user_.Coverage(); }};
  OverheadMeter meter_;
  HostMonitor host_;
  Pageout pageout_{broker_, file_, vm_};
  std::jthread pageout_thread_;
};

}  // namespace truce
