// A job that could use the memory of a program that has gone idle. Then the program wakes.

#pragma once

#include "tools/bench/contest/contest.h"

namespace truce {

struct ElasticOptions {
  ContestOptions contest;
  Duration penalty;
  Duration time;  // How long the job works.
};

absl::StatusOr<Report> RunElastic(const Testbed& testbed, const ElasticOptions& options);

}  // namespace truce
