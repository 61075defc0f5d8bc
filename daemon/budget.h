// The budget's settings as a user gives them: their defaults, spellings and limits.

#pragma once

#include <filesystem>
#include <span>
#include <string>

#include "base/status.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// The machine's memory, or the tightest limit of this process's cgroups if that is less. /proc and
// /sys are looked for under `root`.
Bytes UsableMemory(const std::filesystem::path& root = "/");

// Half of the usable memory, and the default penalty.
BudgetSettings DefaultBudget(Bytes usable);

// `settings` after assignments such as "memory=1G", "memory=25%", "penalty=5m" and
// "fixed-cache=off". Fails if one is bad, or if the result could not work.
absl::StatusOr<BudgetSettings> Amend(BudgetSettings settings,
                                     std::span<const std::string> assignments, Bytes usable);

// "memory 384 MiB, penalty 20m".
std::string Describe(const BudgetSettings& settings);

}  // namespace truce
