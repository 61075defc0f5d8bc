// A rule that puts processes into the VM pool, as `truce adopt` and the config file give it.

#pragma once

#include <sys/types.h>

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "base/status.h"
#include "base/units.h"
#include "vmarb/kernel/process_identity.h"

namespace truce {

struct AdoptionRule {
  // If several rules match a process, the one whose kind comes last here wins.
  enum class Kind { kAll, kUser, kCgroup, kUnit, kCommand, kProcess };

  // `key` is "all", "user", "cgroup", "unit", "command" or "pid".
  static absl::StatusOr<AdoptionRule> Parse(std::string_view key, const std::string& value);
  // From "KEY=VALUE", as ToString gives it.
  static absl::StatusOr<AdoptionRule> Parse(const std::string& word);
  std::string ToString() const;

  bool SameTarget(const AdoptionRule& other) const {
    return kind == other.kind && id == other.id && (kind == Kind::kUser || name == other.name);
  }
  // Whether the rule matches the process, whose `cgroups` are from CgroupsOf. A rule for a pid
  // never matches here, since the pid may have been reused.
  bool Matches(const ProcessIdentity& process, std::span<const std::string> cgroups) const;
  // Whether it also covers the descendants of the processes that it names, wherever they go.
  bool inherited() const { return kind == Kind::kCommand || kind == Kind::kProcess; }

  Kind kind = Kind::kAll;
  std::string name;  // For a cgroup, its path within the hierarchy.
  int64_t id = 0;    // The uid or the pid.
  std::optional<Duration> penalty;
};

// Whether one of `cgroups` is `ancestor`, or lies below it.
bool InCgroup(std::span<const std::string> cgroups, std::string_view ancestor);

}  // namespace truce
