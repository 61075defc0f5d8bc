#pragma once

#include <thread>

#include "cache/file_cache.h"
#include "daemon/control/status.h"
#include "daemon/overhead_meter.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pageout.h"
#include "vmarb/jobs/vm_pool.h"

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
  OverheadMeter& meter() { return meter_; }

  // All of the status that the pools know.
  DaemonStatus Status();

 private:
  FrameBroker broker_;
  FileCache file_{broker_};
  VmPool vm_{broker_};
  OverheadMeter meter_;
  Pageout pageout_{broker_, file_, vm_};
  std::jthread pageout_thread_;
};

}  // namespace truce
