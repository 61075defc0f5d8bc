#include "tools/bench/paging/overhead.h"

#include <algorithm>
#include <array>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/harness/linux_swap.h"
#include "tools/bench/interactive.h"
#include "tools/bench/workloads/workloads.h"
#include "tools/text/terminal.h"
#include "vmarb/core/arbiter.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr const char* kPageIn = "page-in";
constexpr Bytes kAmpleMemory = GiB(4);
constexpr Duration kPatience = 2min;
// A program counts as paged out with this much left: its stack, and what pages it.
constexpr Bytes kLeftOver = MiB(4);

using Trial = std::function<absl::StatusOr<Duration>()>;

struct Comparison {
  std::string name;
  Trial baseline;  // May be empty.
  Trial truce;
};

absl::Status AwaitPagedOut(const std::function<Bytes()>& resident) {
  const Instant deadline = SystemClock().Now() + kPatience;
  for (Bytes left = resident(); left > kLeftOver; left = resident()) {
    if (SystemClock().Now() > deadline) {
      return Error("the program still has {} in RAM, and should have none", FormatSize(left));
    }
    std::this_thread::sleep_for(50ms);
  }
  // Let the last writes end.
  std::this_thread::sleep_for(500ms);
  return absl::OkStatus();
}

absl::StatusOr<Duration> TimedWake(InteractiveProgram& program) {
  TRUCE_ASSIGN_OR_RETURN(const Duration time, program.Touch());
  TRUCE_RETURN_IF_ERROR(program.Finish());
  return time;
}

absl::StatusOr<Duration> PageInFromLinux(const Testbed& testbed, const ChildCgroup& cgroup,
                                         Bytes heap) {
  TRUCE_ASSIGN_OR_RETURN(
      InteractiveProgram program,
      InteractiveProgram::Start({testbed.interactive_program()}, heap, cgroup.Inside()));
  TRUCE_RETURN_IF_ERROR(AwaitPagedOut([&] {
    cgroup.PageOut();
    return cgroup.Usage();
  }));
  return TimedWake(program);
}

absl::StatusOr<Duration> PageInFromTruce(const Testbed& testbed, const ChildMount& mount,
                                         Bytes heap) {
  TRUCE_ASSIGN_OR_RETURN(
      InteractiveProgram program,
      InteractiveProgram::Start(testbed.Managed({testbed.interactive_program()}), heap));
  // The least that programs can be given.
  TRUCE_RETURN_IF_ERROR(mount.client().Set({"memory=16M", "fixed-cache=8M"}));
  TRUCE_RETURN_IF_ERROR(AwaitPagedOut([&] { return ProcessMemory(program.pid(), "RssAnon"); }));
  TRUCE_RETURN_IF_ERROR(mount.client().Set(
      {fmt::format("memory={}", (kAmpleMemory + heap).count()), "fixed-cache=off"}));
  return TimedWake(program);
}

absl::StatusOr<Comparison> CompareWorkload(const Testbed& testbed, const Workload& workload) {
  // This run warms the caches too.
  TRUCE_ASSIGN_OR_RETURN(const std::string expected, OutputOf(workload.command, kPatience));
  const auto timed = [&](const Argv& command) -> Trial {
    return [command, expected, name = workload.name]() -> absl::StatusOr<Duration> {
      const Instant start = SystemClock().Now();
      TRUCE_ASSIGN_OR_RETURN(const std::string output, OutputOf(command, kPatience));
      if (output != expected) return Error("{} printed {:?}, not {:?}", name, output, expected);
      return SystemClock().Now() - start;
    };
  };
  return Comparison{workload.name, timed(workload.command),
                    timed(testbed.Managed(workload.command))};
}

// The two sides take turns, and take turns at going first.
absl::StatusOr<Record> Measure(const Comparison& comparison, int rounds,
                               const std::function<void()>& on_round) {
  const std::array trials = {&comparison.baseline, &comparison.truce};
  std::array<std::vector<Duration>, 2> times;
  for (int round = 0; round < rounds; ++round) {
    on_round();
    for (const int side : {round % 2, 1 - round % 2}) {
      if (!*trials[side]) continue;
      TRUCE_ASSIGN_OR_RETURN(times[side].emplace_back(), (*trials[side])());
    }
  }
  Record row = {{"workload", "Workload", comparison.name}};
  for (const auto& [side, key, heading] :
       {std::tuple(0, "linux", "Linux"), {1, "truce", "Truce"}}) {
    Record fields = {{fmt::format("{}_seconds", key), heading},
                     {fmt::format("{}_min_seconds", key), "min"},
                     {fmt::format("{}_max_seconds", key), "max"}};
    if (!times[side].empty()) {
      const Summary summary = Summary::Of(times[side]);
      fields[0].value = summary.median;
      fields[1].value = summary.min;
      fields[2].value = summary.max;
    }
    row.insert(row.end(), fields.begin(), fields.end());
  }
  Field& ratio = row.emplace_back(Field{"ratio", "Ratio"});
  if (comparison.baseline) {
    ratio.value = RatioOf(Summary::Of(times[1]).median, Summary::Of(times[0]).median);
  }
  return row;
}

absl::Status CheckNames(const std::vector<std::string>& names) {
  const std::vector<Workload> workloads = Workloads();
  for (const std::string& name : names) {
    if (name == kPageIn || std::ranges::count(workloads, name, &Workload::name) > 0) continue;
    std::string known;
    for (const Workload& workload : workloads) known += workload.name + ", ";
    return Error("{:?} is not a workload; there are {}and {}", name, known, kPageIn);
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Report> RunOverhead(const Testbed& testbed, const OverheadOptions& options) {
  TRUCE_RETURN_IF_ERROR(CheckNames(options.only));
  const auto wanted = [&](const std::string& name) {
    return options.only.empty() || std::ranges::count(options.only, name) > 0;
  };
  Report report = {.benchmark = "overhead",
                   .settings = {{"rounds", "Rounds", int64_t{options.rounds}},
                                {"heap_bytes", "heap for page-in", options.heap}}};
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount,
                         testbed.Mount(kAmpleMemory + options.heap, kDefaultPenalty));

  Comparison page_in = {.name = kPageIn,
                        .truce = [&] { return PageInFromTruce(testbed, mount, options.heap); }};
  if (wanted(kPageIn)) TRUCE_RETURN_IF_ERROR(testbed.Reserve(options.heap * 3));
  if (wanted(kPageIn) && options.with_linux) {
    TRUCE_ASSIGN_OR_RETURN(const ChildCgroup cgroup,
                           SetUpLinuxSwap(testbed.scratch(), options.heap * 2));
    fmt::print(stderr, "Until the end, Linux has a swap file in {} and a cgroup below this one.\n",
               testbed.scratch().path().string());
    page_in.baseline = [&, cgroup] { return PageInFromLinux(testbed, cgroup, options.heap); };
  } else if (wanted(kPageIn)) {
    report.notes.emplace_back("As root, --with-linux compares page-in with a Linux swap file.");
  }

  ProgressBar progress;
  progress.Show(0, "Warming up");
  std::vector<Comparison> comparisons;
  for (const Workload& workload : Workloads()) {
    if (!wanted(workload.name)) continue;
    if (!FindProgram(workload.program)) {
      report.notes.push_back(
          fmt::format("Skipped {}: {} is not installed.", workload.name, workload.program));
      continue;
    }
    TRUCE_ASSIGN_OR_RETURN(comparisons.emplace_back(), CompareWorkload(testbed, workload));
  }
  if (wanted(kPageIn)) comparisons.push_back(page_in);

  Section& medians = report.sections.emplace_back(Section{"Median times"});
  const double rounds = static_cast<double>(comparisons.size()) * options.rounds;
  int done = 0;
  for (const Comparison& comparison : comparisons) {
    const auto on_round = [&] { progress.Show(done++ / rounds, comparison.name); };
    TRUCE_ASSIGN_OR_RETURN(medians.rows.emplace_back(),
                           Measure(comparison, options.rounds, on_round));
  }
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return report;
}

}  // namespace truce
