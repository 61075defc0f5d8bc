// The parts of the filesystem benchmark. Each adds its tables to the report.

#pragma once

#include <map>
#include <string>
#include <vector>

#include "tools/bench/files/contender.h"
#include "tools/bench/files/fs.h"
#include "tools/text/terminal.h"

namespace truce {

struct FsContest {
  // Those of the contenders that are Truce.
  std::vector<std::string> stores() const;
  void Show(int round, const std::string& label);

  const Testbed& testbed;
  const FsOptions& options;
  std::vector<std::string> contenders;
  Report report;
  ProgressBar progress;
};

// The times of all rounds, by the name of a measure and then of whatever is compared.
using FsTimes = std::map<std::string, std::map<std::string, std::vector<Duration>>>;

// fio's patterns, hot and cold.
absl::Status RunPatterns(FsContest& contest);
// tar, grep, git and rm on a tree of headers.
absl::Status RunTree(FsContest& contest);
// What a scan leaves of a hot set.
absl::Status RunScan(FsContest& contest);
// What an operation and the bookkeeping cost at ten times the size.
absl::Status RunTenfoldBudget(FsContest& contest);
absl::Status RunTenfoldFiles(FsContest& contest);

}  // namespace truce
