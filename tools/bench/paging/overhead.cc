#include "tools/bench/paging/overhead.h"

#include <algorithm>
#include <map>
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

constexpr const char* kNative = "linux";
constexpr const char* kPageIn = "page-in";
constexpr Bytes kAmpleMemory = GiB(4);
constexpr Duration kTimeout = 2min;
// A program counts as paged out with this much left: its stack, and the agent.
constexpr Bytes kLeftOver = MiB(4);

using Trial = std::function<absl::StatusOr<Duration>()>;

struct Comparison {
  std::string name;
  // By side: kNative, and the name of each pager that takes part.
  std::map<std::string, Trial> trials;
};

absl::Status AwaitPagedOut(const std::function<Bytes()>& resident) {
  const Instant deadline = SystemClock().Now() + kTimeout;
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

absl::StatusOr<Comparison> CompareWorkload(const Testbed& testbed, const Workload& workload,
                                           const std::vector<std::string>& pagers) {
  // This run warms the caches too.
  TRUCE_ASSIGN_OR_RETURN(const std::string expected, OutputOf(workload.command, kTimeout));
  const auto timed = [&](const Argv& command) -> Trial {
    return [command, expected, name = workload.name]() -> absl::StatusOr<Duration> {
      const Instant start = SystemClock().Now();
      TRUCE_ASSIGN_OR_RETURN(const std::string output, OutputOf(command, kTimeout));
      if (output != expected) return Error("{} printed {:?}, not {:?}", name, output, expected);
      return SystemClock().Now() - start;
    };
  };
  Comparison comparison = {workload.name, {{kNative, timed(workload.command)}}};
  for (const std::string& pager : pagers) {
    comparison.trials[pager] =
        timed(testbed.Managed(workload.command, testbed.mountpoint(), pager));
  }
  return comparison;
}

using SideTimes = std::map<std::string, std::vector<Duration>>;

// Each round runs every side once, and the order rotates from round to round.
absl::StatusOr<SideTimes> Measure(const Comparison& comparison, int rounds,
                                  const std::function<void()>& on_round) {
  std::vector<std::pair<std::string, Trial>> order(comparison.trials.begin(),
                                                   comparison.trials.end());
  SideTimes times;
  for (int round = 0; round < rounds; ++round) {
    on_round();
    for (const auto& [side, trial] : order) {
      TRUCE_ASSIGN_OR_RETURN(times[side].emplace_back(), trial());
    }
    std::rotate(order.begin(), order.begin() + 1, order.end());
  }
  return times;
}

Record SideFields(const std::string& key, const std::string& heading, const SideTimes& times,
                  const std::string& side) {
  Record fields = {
      {key + "_seconds", heading}, {key + "_min_seconds", "min"}, {key + "_max_seconds", "max"}};
  if (!times.contains(side)) return fields;
  const Summary summary = Summary::Of(times.at(side));
  fields[0].value = summary.median;
  fields[1].value = summary.min;
  fields[2].value = summary.max;
  return fields;
}

Record OverheadRow(const std::string& workload, const std::string& pager, const SideTimes& times) {
  Field ratio = {"ratio", "Ratio"};
  if (times.contains(kNative)) {
    ratio.value =
        RatioOf(Summary::Of(times.at(pager)).median, Summary::Of(times.at(kNative)).median);
  }
  return Joined({{{"workload", "Workload", workload}, {"pager", "", pager}},
                 SideFields("linux", "Linux", times, kNative),
                 SideFields("truce", "Truce", times, pager),
                 {ratio}});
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
  for (const std::string& pager : options.pagers) {
    if (pager == "user" || pager == "kernel") continue;
    return Error("{:?} is not a pager; there are user and kernel", pager);
  }
  const auto wanted = [&](const std::string& name) {
    if (name == kPageIn && std::ranges::count(options.pagers, "user") == 0) return false;
    return options.only.empty() || std::ranges::count(options.only, name) > 0;
  };
  Report report = {.benchmark = "overhead",
                   .settings = {{"rounds", "Rounds", int64_t{options.rounds}},
                                {"heap_bytes", "heap for page-in", options.heap}}};
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount,
                         testbed.Mount(kAmpleMemory + options.heap, kDefaultPenalty));

  // With the kernel back end, Linux itself pages in.
  Comparison page_in = {kPageIn,
                        {{"user", [&] { return PageInFromTruce(testbed, mount, options.heap); }}}};
  if (wanted(kPageIn)) TRUCE_RETURN_IF_ERROR(testbed.Reserve(options.heap * 3));
  if (options.with_linux) {
    TRUCE_ASSIGN_OR_RETURN(const ChildCgroup cgroup,
                           SetUpLinuxSwap(testbed.scratch(), options.heap * 2));
    fmt::print(stderr, "Until the end, Linux has a swap file in {} and a cgroup below this one.\n",
               testbed.scratch().path().string());
    page_in.trials[kNative] = [&, cgroup] {
      return PageInFromLinux(testbed, cgroup, options.heap);
    };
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
    TRUCE_ASSIGN_OR_RETURN(comparisons.emplace_back(),
                           CompareWorkload(testbed, workload, options.pagers));
  }
  if (wanted(kPageIn)) comparisons.push_back(page_in);

  for (const std::string& pager : options.pagers) {
    report.sections.push_back({"Median times, with --pager " + pager});
  }
  const double rounds = static_cast<double>(comparisons.size()) * options.rounds;
  int done = 0;
  for (const Comparison& comparison : comparisons) {
    const auto on_round = [&] { progress.Show(done++ / rounds, comparison.name); };
    TRUCE_ASSIGN_OR_RETURN(const SideTimes times, Measure(comparison, options.rounds, on_round));
    for (size_t i = 0; i < options.pagers.size(); ++i) {
      if (!times.contains(options.pagers[i])) continue;
      report.sections[i].rows.push_back(OverheadRow(comparison.name, options.pagers[i], times));
    }
  }
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return report;
}

}  // namespace truce
