// Where a daemon's settings come from: an optional config file, and flags that override it.

#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include "base/status.h"
#include "daemon/settings.h"
#include "vmarb/kernel/adoption_rule.h"

namespace truce {

// Its paths are absolute, so that it means the same at every reload.
struct ConfigSource {
  std::optional<std::filesystem::path> file;
  Settings flags;
};

struct DaemonConfig {
  Settings settings;
  std::vector<Settings> mounts;  // They share the budget.
  std::vector<AdoptionRule> adoption_rules;
};

// A mount that the flags name takes the place of the file's mounts. Keys and the types of values
// are checked here, and the values themselves by MakePlan.
absl::StatusOr<DaemonConfig> LoadConfig(const ConfigSource& source);

}  // namespace truce
