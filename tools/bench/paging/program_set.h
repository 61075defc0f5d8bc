// What many programs cost, each under a `truce run` of its own.

#pragma once

#include "base/status.h"
#include "tools/bench/harness/testbed.h"
#include "tools/bench/report/report.h"

namespace truce {

struct ProgramSetOptions {
  Bytes memory;
  Bytes heap;  // Of each program.
  int programs = 0;
  int rounds = 0;
};

// The processor time that Truce takes in `time` while all the programs sleep.
absl::StatusOr<Report> RunIdle(const Testbed& testbed, const ProgramSetOptions& options,
                               Duration time);

// The cost of each operation, with a tenth of the programs and with all of them.
absl::StatusOr<Report> RunProcesses(const Testbed& testbed, const ProgramSetOptions& options);

}  // namespace truce
