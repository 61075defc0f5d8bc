#include "tools/bench/files/fs.h"

#include <absl/strings/str_join.h>

#include <algorithm>
#include <array>

#include "base/unit_text.h"
#include "tools/bench/files/parts.h"

namespace truce {
namespace {

constexpr Bytes kLeastFsBudget = MiB(16);

struct FsPart {
  std::string name;
  std::vector<std::string> programs;  // That it needs.
  absl::Status (*run)(FsContest&);
};

// What was asked for out of `known`, in that order.
absl::StatusOr<std::vector<std::string>> Chosen(std::vector<std::string> known,
                                                const std::vector<std::string>& asked,
                                                std::string_view noun) {
  for (const std::string& name : asked) {
    if (std::ranges::count(known, name) > 0) continue;
    return Error("{:?} is not a {}; there are {}", name, noun, absl::StrJoin(known, ", "));
  }
  std::erase_if(known, [&](const std::string& name) {
    return !asked.empty() && std::ranges::count(asked, name) == 0;
  });
  return known;
}

absl::StatusOr<std::vector<FsPart>> ChosenParts(const std::vector<std::string>& asked) {
  std::vector<FsPart> parts = {{"patterns", {"fio"}, RunPatterns},
                               {"tree", {"git", "grep", "tar"}, RunTree},
                               {"scan", {"fio"}, RunScan},
                               {"budget", {"fio"}, RunTenfoldBudget},
                               {"files", {}, RunTenfoldFiles}};
  std::vector<std::string> names(parts.size());
  std::ranges::transform(parts, names.begin(), &FsPart::name);
  TRUCE_ASSIGN_OR_RETURN(names, Chosen(names, asked, "part of this benchmark"));
  std::erase_if(parts, [&](auto& part) { return std::ranges::count(names, part.name) == 0; });
  for (const FsPart& part : parts) {
    for (const std::string& program : part.programs) {
      if (FindProgram(program)) continue;
      return Error("the part {:?} needs {}: install it, or choose others with --only", part.name,
                   program);
    }
  }
  return parts;
}

}  // namespace

std::vector<std::string> FsContest::stores() const {
  std::vector<std::string> names = contenders;
  std::erase_if(names, std::not_fn(Contender::IsTruce));
  return names;
}

void FsContest::Show(int round, const std::string& label) {
  progress.Show(static_cast<double>(round) / options.rounds, label);
}

absl::StatusOr<Report> RunFs(const Testbed& testbed, const FsOptions& options) {
  if (options.memory < kLeastFsBudget) {
    return Error("a budget of {} is too small; give at least {}", FormatSize(options.memory),
                 FormatSize(kLeastFsBudget));
  }
  if (options.runtime < std::chrono::milliseconds(10) ||
      options.runtime > std::chrono::minutes(5)) {
    return Error("a pattern runs for 10ms to 5m, not {}", FormatDuration(options.runtime));
  }
  TRUCE_ASSIGN_OR_RETURN(const std::vector<FsPart> parts, ChosenParts(options.parts));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<std::string> names,
                         Chosen(Contender::Names(), options.contenders, "contender"));
  FsContest contest{testbed, options};
  contest.report = {.benchmark = "fs",
                    .settings = {{"memory_bytes", "Budget", options.memory},
                                 {"files", "files", int64_t{options.files}},
                                 {"rounds", "rounds", int64_t{options.rounds}}}};
  for (const std::string& name : names) {
    if (!Contender::IsPeer(name) || FindProgram(name)) {
      contest.contenders.push_back(name);
    } else {
      contest.report.notes.push_back(fmt::format("Skipped {}: it is not installed.", name));
    }
  }
  for (const FsPart& part : parts) TRUCE_RETURN_IF_ERROR(part.run(contest));
  return std::move(contest.report);
}

}  // namespace truce
