// Real programs with work to do that allocates, and that prints the same result every time.

#pragma once

#include <string>
#include <vector>

#include "base/subprocess.h"

namespace truce {

struct Workload {
  std::string name;
  std::string program;  // It is skipped where this is not installed.
  Argv command;
};

std::vector<Workload> Workloads();

}  // namespace truce
