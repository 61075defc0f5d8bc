// One configuration that a benchmark compares: a way to share memory between programs and files.
// Reports and options call it a contender.

#pragma once

#include <optional>
#include <string>

#include "tools/bench/report/report.h"
#include "vmarb/core/arbiter.h"

namespace truce {

struct Entrant {
  enum class Kind {
    // Truce with a budget of a fixed size.
    kOutside,  // Programs are outside the budget, with memory to spare.
    kTruce,    // Programs run under `truce run --pager user`.
    // Truce mounted with no flags, so that its budget follows the cgroup's limit.
    kAutomatic,
    kUnprivileged,  // An ordinary user makes the mount and runs the job.
    kAdopted,       // Programs are adopted, and paged by the kernel.
    // Linux alone.
    kLinux,
    kSwappiness,  // With swappiness 1. Only cgroup v1 has this setting.
    kCapped,      // With a hard limit for the job.
    kHigh,        // With memory.high on the job. Only in cgroup v2.
    kLow,         // With memory.low on the programs. Only in cgroup v2.
  };

  std::string key() const;  // In JSON, and for --only.
  std::string name() const;
  bool has_fixed_budget() const { return kind <= Kind::kTruce; }
  bool is_linux() const { return kind >= Kind::kLinux; }
  bool RunsInCgroupVersion(int version) const;
  // The fields that identify this entrant in a report's rows.
  Record Identity(const std::string& heading) const;

  Kind kind = Kind::kTruce;
  Duration penalty = kDefaultPenalty;
  std::optional<Bytes> fixed_cache;
};

}  // namespace truce
