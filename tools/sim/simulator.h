#pragma once

#include "base/status.h"
#include "tools/sim/request.h"

namespace truce::sim {

// All of `truce sim`: reads the trace, simulates, prints the results and writes the plot.
absl::Status Simulate(const Request& request);

}  // namespace truce::sim
