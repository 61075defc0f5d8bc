// The parts of the filesystem benchmark. Each adds its tables to the report.

#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "tools/bench/files/contender.h"
#include "tools/bench/files/fs.h"
#include "tools/text/terminal.h"

namespace truce {

struct FsContest {
  // Those of the contenders that are Truce.
  std::vector<std::string> stores() const;
  bool Wants(const std::string& measure) const { return measures.contains(measure); }
  // `count` suits the default of --files. This scales it to the chosen size.
  int Scaled(int count) const;
  void Show(int round, const std::string& label);

  const Testbed& testbed;
  const FsOptions& options;
  std::set<std::string> measures;  // Those that the user chose.
  std::vector<std::string> contenders;
  Report report;
  ProgressBar progress;
};

// The times of all rounds, by contender.
using ContenderTimes = std::map<std::string, std::vector<Duration>>;
// The same, for each measure.
using FsTimes = std::map<std::string, ContenderTimes>;

// Adds a table of median times, with their ratios to the native filesystem's and the best peer's.
void AddTimeTable(FsContest& contest, const std::string& measure, const std::string& title,
                  const ContenderTimes& times);

// fio's patterns, hot and cold.
absl::Status RunPatterns(FsContest& contest);
// tar, grep, git and rm on a tree of headers.
absl::Status RunTree(FsContest& contest);
// Databases, git, a build, and a writer that uses a mapping.
absl::Status RunApplications(FsContest& contest);
// What a scan leaves of a hot set.
absl::Status RunScan(FsContest& contest);
// Saves on a healthy mount, while another mount of its daemon has a slow or stalled store.
absl::Status RunJoined(FsContest& contest);
// What an operation and the bookkeeping cost at ten times the size.
absl::Status RunTenfoldBudget(FsContest& contest);
absl::Status RunTenfoldFiles(FsContest& contest);

}  // namespace truce
