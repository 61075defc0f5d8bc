// Answers the control requests that put programs into the budget, or take them out.

#pragma once

#include <filesystem>

#include "base/status.h"
#include "daemon/control/server.h"
#include "daemon/pools.h"

namespace truce {

absl::StatusOr<ControlReply> AnswerRun(Pools& pools, const ControlRequest& request,
                                       const std::filesystem::path& swap_directory);
absl::StatusOr<ControlReply> AnswerAdopt(Pools& pools, const ControlRequest& request);
absl::StatusOr<ControlReply> AnswerRelease(Pools& pools, const ControlRequest& request);

}  // namespace truce
