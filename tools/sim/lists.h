// Parses the values of the simulator's options. A list keeps its order, and duplicates are dropped.

#pragma once

#include <vector>

#include "base/status.h"
#include "base/units.h"
#include "tools/sim/request.h"
#include "vmarb/policy/policy.h"

namespace truce::sim {

// "fifo,lru", or "all".
absl::StatusOr<std::vector<const PolicyKind*>> ParsePolicies(const Request::List& list,
                                                             bool with_offline);

// These two take ranges as well: "100..500:100" goes in steps of 100, and "100..500" in steps that
// suit a curve.
absl::StatusOr<std::vector<int64_t>> ParseFrameCounts(const Request::List& list);
absl::StatusOr<std::vector<Bytes>> ParseMemorySizes(const Request::List& list);

absl::StatusOr<std::vector<Duration>> ParsePenalties(const Request::List& list);
// "2%,0.5,2/3".
absl::StatusOr<std::vector<double>> ParseInactiveShares(const Request::List& list);

// Fails if the lists make too many combinations to run.
absl::Status CheckRuns(size_t combinations);

// A whole number that is at least `least`, or `otherwise` if the option was not given.
absl::StatusOr<int64_t> ParseCount(std::string_view option, const Request::Value& text,
                                   int64_t least, int64_t otherwise);

}  // namespace truce::sim
