#include "tools/bench/paging/premo.h"

#include <algorithm>
#include <array>
#include <sstream>

#include "tools/text/terminal.h"
#include "vmarb/core/arbiter.h"

namespace truce {
namespace {

constexpr Duration kPremoTimeout = std::chrono::minutes(10);

struct PolicyTrial {
  std::string workload;
  std::string policy;
  std::string where;
  std::vector<Duration> times;
  std::vector<int64_t> page_ins;
  int64_t overruled = 0;
};

int64_t MedianCount(std::vector<int64_t> counts) {
  std::ranges::sort(counts);
  return counts[counts.size() / 2];
}

absl::Status RunTrial(const Testbed& testbed, const PremoOptions& options, PolicyTrial& trial) {
  const std::filesystem::path program =
      std::filesystem::path(testbed.interactive_program()).replace_filename("truce-premo");
  Argv command =
      testbed.Managed({program, trial.workload, std::to_string((options.memory * 5 / 4).count()),
                       std::to_string(options.page_size.count()), trial.where, trial.policy});
  command.insert(std::ranges::find(command, "--"),
                 {"--limit", std::to_string(options.memory.count())});
  TRUCE_ASSIGN_OR_RETURN(const std::string output, OutputOf(command, kPremoTimeout));
  int64_t nanoseconds = 0;
  int64_t overruled = 0;
  std::istringstream words(output);
  if (!(words >> nanoseconds >> trial.page_ins.emplace_back() >> overruled)) {
    return Error("truce-premo printed {:?}", output);
  }
  trial.times.emplace_back(nanoseconds);
  trial.overruled += overruled;
  return absl::OkStatus();
}

Record RowBeside(const PolicyTrial& trial, const PolicyTrial& standard) {
  const Summary time = Summary::Of(trial.times);
  const int64_t page_ins = MedianCount(trial.page_ins);
  const int64_t standard_page_ins = std::max<int64_t>(MedianCount(standard.page_ins), 1);
  return {{"workload", "", trial.workload},
          {"policy", "Policy", trial.policy},
          {"where", "Runs", trial.where},
          {"seconds", "Time", time.median},
          {"min_seconds", "min", time.min},
          {"max_seconds", "max", time.max},
          {"time_ratio", "Ratio", RatioOf(time.median, Summary::Of(standard.times).median)},
          {"page_ins", "Page-ins", page_ins},
          {"page_in_ratio", "Ratio",
           Ratio{static_cast<double>(page_ins) / static_cast<double>(standard_page_ins)}},
          {"overruled", "Overruled", trial.overruled}};
}

}  // namespace

absl::StatusOr<Report> RunPremo(const Testbed& testbed, const PremoOptions& options) {
  TRUCE_RETURN_IF_ERROR(testbed.Reserve(options.memory * 3));
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount,
                         testbed.Mount(options.memory * 2 + MiB(64), kDefaultPenalty));
  // The first trial of each group is the baseline for the others.
  std::array<std::pair<const char*, std::vector<PolicyTrial>>, 2> groups = {{
      {"Skewed random touches", {{"skewed", "mach", "built-in"}, {"skewed", "mach", "user-level"}}},
      {"A looping scan", {{"loop", "mach", "built-in"}, {"loop", "mru", "user-level"}}},
  }};
  Report report = {.benchmark = "premo",
                   .settings = {{"memory_bytes", "Memory", options.memory},
                                {"object_bytes", "object", options.memory * 5 / 4},
                                {"page_bytes", "page", options.page_size},
                                {"rounds", "rounds", int64_t{options.rounds}}}};
  ProgressBar progress;
  double done = 0;
  for (auto& [title, trials] : groups) {
    for (int round = 0; round < options.rounds; ++round) {
      progress.Show(done++ / (options.rounds * std::ssize(groups)), title);
      // They take turns at going first.
      for (size_t turn = 0; turn < trials.size(); ++turn) {
        TRUCE_RETURN_IF_ERROR(RunTrial(testbed, options, trials[(turn + round) % trials.size()]));
      }
    }
    Section& section = report.sections.emplace_back(Section{title});
    for (const PolicyTrial& trial : trials) section.rows.push_back(RowBeside(trial, trials[0]));
  }
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return report;
}

}  // namespace truce
