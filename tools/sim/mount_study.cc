#include "tools/sim/mount_study.h"

#include <algorithm>
#include <deque>

#include "base/unit_text.h"
#include "tools/sim/lists.h"
#include "tools/sim/replayed_files.h"
#include "tools/sim/replayed_jobs.h"
#include "vmarb/core/pageout.h"

namespace truce::sim {
namespace {

constexpr Bytes kLargestReplayedBudget = GiB(16 << 10);

Field ShownAs(Field field, std::string heading, std::string shown) {
  field.heading = std::move(heading);
  field.shown = std::move(shown);
  return field;
}

Field NotInTable(Field field) { return ShownAs(std::move(field), "", ""); }

class Replay {
 public:
  Replay(ReplayedFiles::UnusedDependencies& unused, const PolicyKind& policy,
         const BudgetSettings& settings)
      : policy_(policy), broker_(settings), files_(broker_, clock_, unused, policy.name) {}

  void Apply(const MountEvent& event) {
    clock_.Advance(kStart + event.time - clock_.Now());
    std::visit([this](const auto& what) { Take(what); }, event.what);
    const Ledger ledger = broker_.Snapshot();
    if (ledger.free() >= ledger.thresholds().free_min) return;
    while (pageout_.Step() == Pageout::Outcome::kProgress) {
    }
  }

  void AddTo(Results& results) const {
    const Frames budget = broker_.settings().budget;
    const Duration penalty = broker_.settings().penalty;
    const FileCounts& file = files_.counts();
    const JobCounts& vm = jobs_.counts();
    const int64_t references = (file.references + vm.references).count();
    const int64_t faults = (file.misses + vm.page_ins).count();
    const Field seconds = penalty == kForever ? Field::Absent("penalty_seconds")
                                              : Field::Ratio("penalty_seconds", ToSeconds(penalty));
    results.rows.push_back({
        Field::Name("policy", policy_.name),
        NotInTable(Field::Count("frames", budget.count())),
        NotInTable(Field::Count("references", references)),
        ShownAs(Field::Count("budget_bytes", ToBytes(budget).count()), "memory",
                FormatSize(ToBytes(budget))),
        ShownAs(seconds, "penalty", FormatDuration(penalty)),
        Field::Count("faults", faults),
        NotInTable(Field::Ratio("miss_ratio", MissRatio(faults, references))),
        Field::Count("file_reads", file.references.count()),
        Field::Count("file_misses", file.misses.count()),
        Field::Count("page_ins", vm.page_ins.count()),
        Field::Count("page_outs", vm.page_outs.count()),
    });
    results.plot.Add(fmt::format("{}, penalty {}", policy_.name, FormatDuration(penalty)),
                     static_cast<double>(ToBytes(budget).count()) / MiB(1).count(),
                     MissRatio(faults, references));
  }

 private:
  // Trace times are relative to this, and may be negative. It is late enough that every resulting
  // Instant is positive.
  static constexpr Instant kStart{std::chrono::years(40)};

  void Take(const RecordedBlock& block) { files_.Apply(block); }
  void Take(const RecordedJob& job) { jobs_.Apply(job); }
  void Take(const RecordedExit& exit) { jobs_.Apply(exit); }
  void Take(const RecordedOverhead& overhead) { broker_.SetOverhead(overhead.frames); }
  void Take(const RecordedBudget&) {}
  void Take(const RecordedLoss&) {}

  const PolicyKind& policy_;
  FakeClock clock_;
  FrameBroker broker_;
  ReplayedFiles files_;
  ReplayedJobs jobs_{broker_, clock_, kStart};
  Pageout pageout_{broker_, files_, jobs_.pool()};
};

template <typename T>
std::vector<T> ChosenOr(const std::vector<T>& chosen, std::vector<T> usual) {
  usual.erase(std::unique(usual.begin(), usual.end()), usual.end());
  return chosen.empty() ? usual : chosen;
}

}  // namespace

absl::StatusOr<MountStudy> MountStudy::Plan(const Request& request) {
  for (const auto& [given, option] : std::initializer_list<std::pair<bool, const char*>>{
           {request.steps, "--steps"},
           {request.costs || request.soft_fault_ns || request.tlb_miss_ns || request.tlb_entries,
            "--costs"},
           {request.hex, "--hex"},
           {request.page_size.has_value(), "--page-size"},
           {!request.inactive.empty(), "--inactive"},
           {request.tick.has_value(), "--tick"},
           {request.window.has_value(), "--window"},
           {request.seed.has_value(), "--seed"}}) {
    if (given) return Error("{} is for reference strings, not a recording of a mount", option);
  }
  MountStudy study;
  TRUCE_ASSIGN_OR_RETURN(study.policies_, ParsePolicies(request.policies, /*with_offline=*/false));
  TRUCE_ASSIGN_OR_RETURN(study.penalties_, ParsePenalties(request.penalties));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<Bytes> sizes, ParseMemorySizes(request.memory));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<int64_t> counts, ParseFrameCounts(request.frames));
  for (const Bytes size : sizes) study.budgets_.push_back(ToFrames(size));
  for (const int64_t count : counts) study.budgets_.emplace_back(count);
  for (const Frames budget : study.budgets_) {
    if (budget < ToFrames(kSmallestBudget) || budget > ToFrames(kLargestReplayedBudget)) {
      return Error("a mount's budget lies between {} ({} frames) and {}",
                   FormatSize(kSmallestBudget), ToFrames(kSmallestBudget).count(),
                   FormatSize(kLargestReplayedBudget));
    }
  }
  return study;
}

absl::StatusOr<Results> MountStudy::Run(MountTraceReader& reader) const {
  TRUCE_ASSIGN_OR_RETURN(const RecordedBudget recorded, reader.Start());
  std::vector<Frames> around;
  for (const int quarters : {1, 2, 4, 8}) {
    around.push_back(std::max(recorded.budget * quarters / 4, ToFrames(kSmallestBudget)));
  }

  const auto policies = ChosenOr(policies_, {FindPolicy(kDefaultPolicy)});
  const auto budgets = ChosenOr(budgets_, around);
  const auto penalties = ChosenOr(penalties_, {{}, recorded.penalty, kForever});
  TRUCE_RETURN_IF_ERROR(CheckRuns(policies.size() * budgets.size() * penalties.size()));

  ReplayedFiles::UnusedDependencies unused;
  std::deque<Replay> replays;
  for (const PolicyKind* policy : policies) {
    for (const Frames budget : budgets) {
      for (const Duration penalty : penalties) {
        replays.emplace_back(unused, *policy, BudgetSettings{budget, penalty});
      }
    }
  }

  int64_t lost = 0;
  while (true) {
    TRUCE_ASSIGN_OR_RETURN(const std::optional<MountEvent> event, reader.Next());
    if (!event) break;
    if (const auto* loss = std::get_if<RecordedLoss>(&event->what)) lost += loss->events;
    for (Replay& replay : replays) replay.Apply(*event);
  }

  Results results = {.plot = Plot("memory (MiB)")};
  for (const Replay& replay : replays) replay.AddTo(results);
  if (lost > 0) results.warnings.push_back(fmt::format("the recording lacks {} events", lost));
  return results;
}

}  // namespace truce::sim
