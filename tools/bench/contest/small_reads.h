// How long a program waits for a small file while a copy keeps the disk busy.

#pragma once

#include "tools/bench/contest/contest.h"

namespace truce {

struct SmallReadOptions {
  ContestOptions contest;
  int reads = 0;  // Of each kind, in a round.
};

absl::StatusOr<Report> RunSmallReads(const Testbed& testbed, const SmallReadOptions& options);

}  // namespace truce
