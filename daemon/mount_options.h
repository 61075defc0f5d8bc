#pragma once

#include <string>
#include <vector>

#include "base/status.h"

namespace truce {

// Fails, naming the option, if libfuse or the kernel would refuse one of a mount's options.
absl::Status CheckMountOptions(const std::vector<std::string>& options);

}  // namespace truce
