// The budget's settings as a user gives them: their defaults, spellings and limits.

#pragma once

#include <filesystem>
#include <string>

#include "base/status.h"
#include "daemon/settings.h"
#include "vmarb/core/frame_broker.h"

namespace truce {

// The machine's memory, or the tightest limit of this process's cgroups if that is less. /proc and
// /sys are looked for under `root`.
Bytes UsableMemory(const std::filesystem::path& root = "/");

// The automatic budget, and the default penalty.
BudgetSettings DefaultBudget(Bytes usable);

// Returns `budget` with the budget settings among `changes` applied. Fails if one is bad, or if the
// result could not work.
absl::StatusOr<BudgetSettings> Amend(BudgetSettings budget, const Settings& changes, Bytes usable);

// "memory 384 MiB, penalty 20m".
std::string Describe(const BudgetSettings& settings);

}  // namespace truce
