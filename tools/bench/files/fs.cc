#include "tools/bench/files/fs.h"

#include <absl/strings/str_join.h>

#include <algorithm>

#include "base/unit_text.h"
#include "tools/bench/files/parts.h"

namespace truce {
namespace {

constexpr Bytes kLeastFsBudget = MiB(16);

struct FsPart {
  std::string name;
  std::vector<std::string> measures;
  std::vector<std::string> programs;  // That it needs.
  absl::Status (*run)(FsContest&);
};

std::vector<FsPart> AllFsParts() {
  return {{"patterns",
           {"cold_write", "cold_read", "cold_random_read", "hot_read", "hot_random_read",
            "hot_random_write"},
           {"fio"},
           RunPatterns},
          {"tree",
           {"untar", "first_grep", "second_grep", "git_status", "rm"},
           {"git", "grep", "tar"},
           RunTree},
          {"apps",
           {"sqlite", "pgbench", "git_clone", "git_checkout", "build", "mapped_write"},
           {},
           RunApplications},
          {"scan",
           {"scan_dd", "scan_cat", "scan_cp", "scan_md5sum", "scan_tar", "scan_mmap",
            "scan_parallel", "scan_small_files"},
           {"fio"},
           RunScan},
          {"joined", {"joined_slow", "joined_stalled"}, {}, RunJoined},
          {"budget", {"tenfold_budget"}, {"fio"}, RunTenfoldBudget},
          {"files", {"tenfold_files"}, {}, RunTenfoldFiles}};
}

// Each name is that of a part or of one measure. No names means all.
absl::StatusOr<std::set<std::string>> ChosenMeasures(const std::vector<std::string>& names) {
  std::set<std::string> chosen;
  std::set<std::string> unknown(names.begin(), names.end());
  for (const FsPart& part : AllFsParts()) {
    const bool whole = unknown.erase(part.name) > 0 || names.empty();
    for (const std::string& measure : part.measures) {
      if (unknown.erase(measure) > 0 || whole) chosen.insert(measure);
    }
  }
  if (unknown.empty()) return chosen;
  const auto describe = [](std::string* text, const FsPart& part) {
    *text += fmt::format("{} ({})", part.name, absl::StrJoin(part.measures, ", "));
  };
  return Error("{:?} is not a part of this benchmark, nor a measure; there are {}",
               *unknown.begin(), absl::StrJoin(AllFsParts(), ", ", describe));
}

absl::StatusOr<std::vector<FsPart>> PartsWith(const std::set<std::string>& measures) {
  std::vector<FsPart> parts = AllFsParts();
  std::erase_if(parts, [&](const FsPart& part) {
    return std::ranges::none_of(part.measures, [&](auto& name) { return measures.contains(name); });
  });
  for (const FsPart& part : parts) {
    for (const std::string& program : part.programs) {
      if (FindProgram(program)) continue;
      return Error("the part {:?} needs {}: install it, or choose others with --only", part.name,
                   program);
    }
  }
  return parts;
}

absl::Status ChooseContenders(FsContest& contest) {
  const std::vector<std::string> known = Contender::Names();
  const std::vector<std::string>& asked = contest.options.contenders;
  for (const std::string& name : asked) {
    if (std::ranges::count(known, name) > 0) continue;
    return Error("{:?} is not a contender; there are {}", name, absl::StrJoin(known, ", "));
  }
  for (const std::string& name : known) {
    if (!asked.empty() && std::ranges::count(asked, name) == 0) continue;
    if (!Contender::IsPeer(name) || FindProgram(name)) {
      contest.contenders.push_back(name);
    } else {
      contest.report.notes.push_back(fmt::format("Skipped {}: it is not installed.", name));
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Report> RunFs(const Testbed& testbed, const FsOptions& options) {
  if (options.memory < kLeastFsBudget) {
    return Error("a budget of {} is too small; give at least {}", FormatSize(options.memory),
                 FormatSize(kLeastFsBudget));
  }
  if (options.runtime < std::chrono::milliseconds(10) ||
      options.runtime > std::chrono::minutes(5)) {
    return Error("a pattern runs for 10ms to 5m, not {}", FormatDuration(options.runtime));
  }
  FsContest contest{testbed, options};
  contest.report = {.benchmark = "fs",
                    .settings = {{"memory_bytes", "Budget", options.memory},
                                 {"files", "files", int64_t{options.files}},
                                 {"rounds", "rounds", int64_t{options.rounds}}}};
  TRUCE_ASSIGN_OR_RETURN(contest.measures, ChosenMeasures(options.parts));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<FsPart> parts, PartsWith(contest.measures));
  TRUCE_RETURN_IF_ERROR(ChooseContenders(contest));
  for (const FsPart& part : parts) TRUCE_RETURN_IF_ERROR(part.run(contest));
  return std::move(contest.report);
}

}  // namespace truce
