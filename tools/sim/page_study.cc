#include "tools/sim/page_study.h"

#include <algorithm>
#include <deque>

#include "tools/sim/lists.h"
#include "tools/sim/steps.h"

namespace truce::sim {
namespace {

// The costs on Draves's DECstation 3100: a page fault without I/O, and 7 extra cycles at 16.67 MHz
// for each TLB miss.
constexpr int64_t kSoftFaultNs = 115'000;
constexpr int64_t kTlbMissNs = 420;
constexpr int64_t kTlbEntries = 64;
// The worst-case memory for each reference, with its next use, when a whole trace is held in
// memory. The worst case is a trace in which no page repeats.
constexpr int64_t kBytesAHeldReference = 128;

bool HasInactiveQueue(const PolicyKind& kind) { return kind.name.starts_with("mach"); }

absl::StatusOr<std::vector<int64_t>> FrameCountsOf(const Request& request, int64_t page_size) {
  TRUCE_ASSIGN_OR_RETURN(std::vector<int64_t> counts, ParseFrameCounts(request.frames));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<Bytes> sizes, ParseMemorySizes(request.memory));
  for (const Bytes size : sizes) {
    if (size.count() < page_size) return Error("--memory: {} bytes hold no page", size.count());
    counts.push_back(size.count() / page_size);
  }
  if (counts.empty()) return Error("say how many frames there are, as in --frames 200,1000");
  return counts;
}

std::vector<int64_t> NextUsesIn(std::span<const Reference> trace) {
  std::vector<PolicyKey> pages;
  pages.reserve(trace.size());
  for (const Reference& reference : trace) pages.push_back(reference.page);
  return NextUses(pages);
}

void AddCost(std::vector<Field>& row, const std::string& event, const std::string& events,
             std::optional<int64_t> count, int64_t nanoseconds) {
  const std::string time = event + "_seconds";
  row.push_back(count ? Field::Count(events, *count) : Field::Absent(events));
  row.push_back(count ? Field::Ratio(time, 1e-9 * *count * nanoseconds) : Field::Absent(time));
}

}  // namespace

absl::StatusOr<PageStudy> PageStudy::Plan(const Request& request, uint64_t page_size) {
  if (!request.penalties.empty()) {
    return Error("--penalty needs a trace of both pools, which \"truce trace\" records");
  }
  const Request::List usual = {request.costs ? "mach25,mach" : "mach,fifo,lru,opt"};
  TRUCE_ASSIGN_OR_RETURN(const auto kinds,
                         ParsePolicies(request.policies.empty() ? usual : request.policies,
                                       /*with_offline=*/true));
  TRUCE_ASSIGN_OR_RETURN(const std::vector<int64_t> frame_counts,
                         FrameCountsOf(request, request.page_size ? page_size : kFrameSize));
  TRUCE_ASSIGN_OR_RETURN(std::vector<double> shares, ParseInactiveShares(request.inactive));
  TRUCE_ASSIGN_OR_RETURN(const int64_t tick, ParseCount("--tick", request.tick, 1, 0));
  TRUCE_ASSIGN_OR_RETURN(const int64_t tlb_entries,
                         ParseCount("--tlb-entries", request.tlb_entries, 1, kTlbEntries));
  PolicySettings policy;
  TRUCE_ASSIGN_OR_RETURN(policy.window, ParseCount("--window", request.window, 0, policy.window));
  TRUCE_ASSIGN_OR_RETURN(policy.seed, ParseCount("--seed", request.seed, 0, policy.seed));

  PageStudy study;
  study.steps_ = request.steps;
  study.longest_held_trace_ = request.usable_memory.count() / kBytesAHeldReference;
  study.inactive_varies_ = !shares.empty();
  TRUCE_ASSIGN_OR_RETURN(study.soft_fault_ns_,
                         ParseCount("--soft-fault-ns", request.soft_fault_ns, 0, kSoftFaultNs));
  TRUCE_ASSIGN_OR_RETURN(study.tlb_miss_ns_,
                         ParseCount("--tlb-miss-ns", request.tlb_miss_ns, 0, kTlbMissNs));
  const bool costs =
      request.costs || request.soft_fault_ns || request.tlb_miss_ns || request.tlb_entries;
  if (shares.empty()) shares.push_back(policy.inactive_share);
  TRUCE_RETURN_IF_ERROR(CheckRuns(kinds.size() * shares.size() * frame_counts.size()));
  for (const PolicyKind* kind : kinds) {
    for (const double share :
         std::span(shares).first(HasInactiveQueue(*kind) ? shares.size() : 1)) {
      policy.inactive_share = share;
      for (const int64_t frames : frame_counts) {
        study.machines_.push_back(
            {kind, frames, tick > 0 ? tick : frames, costs ? tlb_entries : 0, policy});
      }
    }
  }
  return study;
}

absl::StatusOr<Results> PageStudy::Run(ReferenceReader& reader) const {
  // The machines run as the trace is read, unless one of them needs all of it. Then they run one by
  // one afterwards, so that a trace that is too long is refused quickly.
  const bool holds_trace =
      steps_ || std::ranges::any_of(machines_, [](const auto& one) { return one.kind->offline; });
  std::deque<Machine> running;
  if (!holds_trace) {
    for (const MachineSettings& settings : machines_) running.emplace_back(settings);
  }

  std::vector<Reference> trace;
  std::vector<Reference> batch;
  for (bool first = true; first || !batch.empty(); first = false) {
    batch.clear();
    TRUCE_RETURN_IF_ERROR(reader.Read(batch));
    if (first && batch.empty()) return Error("it holds no references");
    for (Machine& machine : running) {
      for (const Reference& reference : batch) machine.Use(reference);
    }
    if (!holds_trace) continue;
    if (std::ssize(trace) + std::ssize(batch) > longest_held_trace_) {
      return Error(
          "it has more than {} references, the most that opt and --steps can hold in this memory; "
          "choose other policies, such as --policy mach,fifo,lru",
          longest_held_trace_);
    }
    trace.insert(trace.end(), batch.begin(), batch.end());
  }

  const std::vector<int64_t> next_uses = NextUsesIn(trace);
  Results results = {.plot = Plot("frames")};
  for (MachineSettings settings : machines_) {
    settings.policy.next_uses = next_uses;
    Machine& machine = holds_trace ? running.emplace_front(settings) : running.front();
    if (steps_) {
      fmt::print("{} with {} frames\n", Label(settings), settings.frames);
      RunInSteps(machine, trace, reader);
      fmt::print("\n");
    } else {
      for (const Reference& reference : trace) machine.Use(reference);
    }
    results.rows.push_back(Row(settings, machine));
    results.plot.Add(Label(settings), settings.frames,
                     MissRatio(machine.counts().faults, machine.counts().references));
    running.pop_front();
  }
  if (const std::string doubt = reader.FormatWarning(); !doubt.empty())
    results.warnings.push_back(doubt);
  return results;
}

std::vector<Field> PageStudy::Row(const MachineSettings& settings, const Machine& machine) const {
  const MachineCounts& counts = machine.counts();
  std::vector<Field> row = {
      Field::Name("policy", settings.kind->name), Field::Count("frames", settings.frames),
      Field::Count("references", counts.references), Field::Count("faults", counts.faults),
      Field::Ratio("miss_ratio", MissRatio(counts.faults, counts.references))};
  if (inactive_varies_) {
    row.push_back(HasInactiveQueue(*settings.kind)
                      ? Field::Ratio("inactive", settings.policy.inactive_share)
                      : Field::Absent("inactive"));
  }
  if (settings.tlb_entries > 0) {
    const bool uses_bits =
        machine.interests().references == PolicyInterests::References::kAfterClearing;
    const auto if_used = [&](int64_t count) {
      return uses_bits ? std::optional(count) : std::nullopt;
    };
    AddCost(row, "soft_fault", "soft_faults", if_used(counts.soft_faults), soft_fault_ns_);
    AddCost(row, "tlb_miss", "tlb_misses", if_used(counts.tlb_misses), tlb_miss_ns_);
  }
  return row;
}

std::string PageStudy::Label(const MachineSettings& settings) const {
  if (!inactive_varies_ || !HasInactiveQueue(*settings.kind)) {
    return std::string(settings.kind->name);
  }
  return fmt::format("{}, {:.3g}% inactive", settings.kind->name,
                     settings.policy.inactive_share * 100);
}

}  // namespace truce::sim
