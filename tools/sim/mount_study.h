// A recording of a mount, replayed through the daemon's own ledger, arbiter and pageout loop under
// each file policy, budget and penalty.

#pragma once

#include "tools/sim/input/mount_trace.h"
#include "tools/sim/request.h"
#include "tools/sim/results.h"
#include "vmarb/policy/policy.h"

namespace truce::sim {

class MountStudy {
 public:
  static absl::StatusOr<MountStudy> Plan(const Request& request);

  // Reads the trace once, and does not hold it.
  absl::StatusOr<Results> Run(MountTraceReader& reader) const;

 private:
  std::vector<const PolicyKind*> policies_;
  // If either is empty, values around the recorded one are used.
  std::vector<Frames> budgets_;
  std::vector<Duration> penalties_;
};

}  // namespace truce::sim
