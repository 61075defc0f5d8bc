// Benchmarks of lending: idle adopted programs should give memory to a job that rereads a file, but
// not to a one-pass scan.

#pragma once

#include "tools/bench/contest/contest.h"

namespace truce {

struct LendOptions {
  ContestOptions contest;  // The heap is the idle program's.
  Duration penalty;
};

// A job reads a file again and again for `time`, beside three programs: an idle one that is
// statically linked, a busy one, and a busy one that is not adopted.
absl::StatusOr<Report> RunLend(const Testbed& testbed, const LendOptions& options, Duration time);

// md5sum makes one pass over `times` the memory, beside a program that is idle past the penalty.
absl::StatusOr<Report> RunOnePass(const Testbed& testbed, const LendOptions& options, int times);

}  // namespace truce
