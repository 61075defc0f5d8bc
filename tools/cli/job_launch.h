#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/status.h"
#include "daemon/control/client.h"
#include "vmarb/user/protocol/pager_setup.h"

namespace truce {

// Where the agent and the pager are: in the same place beside `truce`, built or installed.
absl::StatusOr<std::filesystem::path> FindHelpers();

// Starts a pager, and sets this process's environment so that the program it execs joins that
// pager's job. The pager is no child of this process, and holds none of its descriptors.
absl::Status JoinNewJob(PagerSetup setup, const RunReply& ticket);

// For a job that the kernel pages: sets this process's environment so that libtruce can start a
// pager, should one of the job's programs make a memory object.
void OfferPagerOnDemand(const std::optional<std::string>& mount,
                        const std::optional<std::string>& penalty);

}  // namespace truce
