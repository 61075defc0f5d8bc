// The frames after each reference, as a textbook draws them.

#pragma once

#include <span>

#include "tools/sim/machine.h"

namespace truce::sim {

// Runs `trace` on `machine`, printing a line for each reference. `reader` names the pages.
void RunInSteps(Machine& machine, std::span<const Reference> trace, const ReferenceReader& reader);

}  // namespace truce::sim
