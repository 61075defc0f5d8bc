#include "tools/cli/bench_automatic.h"

#include "tools/bench/contest/desktop.h"
#include "tools/bench/contest/lend.h"
#include "tools/bench/contest/protect.h"
#include "tools/bench/contest/tracking.h"
#include "tools/cli/bench_action.h"
#include "tools/cli/bench_values.h"

namespace truce {
namespace {

// Contest::Open drops the contenders that the machine's cgroup version does not support.
constexpr const char* kLinuxContenders = ",linux,swappiness,capped,high,low";

// Each of these adds options, and returns a function that parses them.

auto CgroupFlags(CommandLine& line, const std::string& memory_default, const char* heap_option,
                 const std::string& heap_help, const std::string& heap_default) {
  const auto& memory = line.Option("--memory", "SIZE", "The cgroup's limit", memory_default);
  const auto& heap = line.Option(heap_option, "SIZE", heap_help, heap_default);
  const auto& rounds = line.Option("--rounds", "N", "Runs of each contender", "1");
  return [&]() -> absl::StatusOr<ContestOptions> {
    ContestOptions options = {.with_linux = true};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSize(heap));
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    return options;
  };
}

auto ContenderFlags(CommandLine& line, const std::string& contenders) {
  const auto& only = line.Option("--only", "NAMES", "The contenders", contenders);
  const auto& cap = line.Option("--cap", "SIZE", "On a capped job (default what programs leave)");
  return [&](ContestOptions& options) {
    options.only = absl::StrSplit(only, ',');
    if (cap) {
      TRUCE_ASSIGN_OR_RETURN(options.cap, ParseSize(*cap));
    }
    return absl::OkStatus();
  };
}

auto BurstFlags(CommandLine& line) {
  const auto& count = line.Option("--bursts", "N", "Of actions, in a run", "4");
  const auto& actions = line.Option("--actions", "N", "In each burst, 20 ms apart", "50");
  const auto& pause = line.Option("--pause", "TIME", "Before each burst", "2s");
  return [&]() -> absl::StatusOr<Bursts> {
    Bursts bursts = {};
    TRUCE_ASSIGN_OR_RETURN(bursts.count, ParseCount(count));
    TRUCE_ASSIGN_OR_RETURN(bursts.actions, ParseCount(actions));
    TRUCE_ASSIGN_OR_RETURN(bursts.pause, ParsePause(pause));
    return bursts;
  };
}

auto LendFlags(CommandLine& line, const std::string& memory, const std::string& heap,
               const std::string& contenders) {
  const auto cgroup = CgroupFlags(line, memory, "--heap", "The idle program's", heap);
  const auto choose = ContenderFlags(line, contenders);
  const auto& penalty = line.Option("--penalty", "TIME", "The penalty", "3s");
  return [&, cgroup, choose]() -> absl::StatusOr<LendOptions> {
    LendOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, cgroup());
    TRUCE_RETURN_IF_ERROR(choose(options.contest));
    TRUCE_ASSIGN_OR_RETURN(options.penalty, ParsePause(penalty));
    return options;
  };
}

}  // namespace

void AddProtectBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("protect", "An ordinary program beside a file job");
  line.Example("sudo truce bench protect --job random --only auto,linux");
  const auto cgroup = CgroupFlags(line, "512M", "--heap", "The program's", "320M");
  const auto choose = ContenderFlags(line, std::string("auto,unprivileged") + kLinuxContenders);
  const auto& jobs = line.Option("--job", "NAMES", "The jobs", "grep,random,cp,sort");
  const auto& input = line.Option("--input", "SIZE", "The job's (default follows the memory)");
  const auto bursts = BurstFlags(line);
  const auto& growth =
      line.Option("--grow", "SIZE", "With each burst, a second program takes this much at once");
  const auto& penalty = line.Option("--penalty", "TIME", "For the contender \"adopted\"", "20m");
  const auto run = [&, cgroup, choose, bursts](const Testbed& testbed) -> absl::StatusOr<Report> {
    ProtectOptions options = {.jobs = absl::StrSplit(jobs, ',')};
    TRUCE_ASSIGN_OR_RETURN(options.contest, cgroup());
    TRUCE_RETURN_IF_ERROR(choose(options.contest));
    TRUCE_ASSIGN_OR_RETURN(options.bursts, bursts());
    TRUCE_ASSIGN_OR_RETURN(options.penalty, ParseDuration(penalty));
    if (input) {
      TRUCE_ASSIGN_OR_RETURN(options.input, ParseSize(*input));
    }
    if (growth) {
      TRUCE_ASSIGN_OR_RETURN(options.growth, ParseSize(*growth));
    }
    return RunProtect(testbed, options);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

void AddDesktopBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("desktop", "Chromium and Redis beside a backup or a build");
  line.Example("sudo truce bench desktop --job tar");
  const auto cgroup = CgroupFlags(line, "1G", "--page", "The data of Chromium's page", "200M");
  const auto choose = ContenderFlags(line, std::string("auto") + kLinuxContenders);
  const auto& database = line.Option("--database", "SIZE", "The data in Redis", "100M");
  const auto& jobs = line.Option("--job", "NAMES", "Of tar, rsync and build; + runs them together",
                                 "tar,rsync+build");
  const auto& input = line.Option("--input", "SIZE", "The files to back up (default the memory)");
  const auto& headers =
      line.Option("--headers", "DIR", "Small files come from here", "/usr/include");
  const auto bursts = BurstFlags(line);
  const auto& penalty = line.Option("--penalty", "TIME", "For the contender \"adopted\"", "20m");
  const auto run = [&, cgroup, choose, bursts](const Testbed& testbed) -> absl::StatusOr<Report> {
    DesktopOptions options = {.jobs = absl::StrSplit(jobs, ','), .headers = headers};
    TRUCE_ASSIGN_OR_RETURN(options.contest, cgroup());
    TRUCE_RETURN_IF_ERROR(choose(options.contest));
    TRUCE_ASSIGN_OR_RETURN(options.database, ParseSize(database));
    TRUCE_ASSIGN_OR_RETURN(options.input, ParseSizeOr(input, options.contest.memory));
    TRUCE_ASSIGN_OR_RETURN(options.bursts, bursts());
    TRUCE_ASSIGN_OR_RETURN(options.penalty, ParseDuration(penalty));
    return RunDesktop(testbed, options);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

void AddLendBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("lend", "Idle and busy adopted programs beside a reader");
  line.Example("sudo truce bench lend");
  const auto lend = LendFlags(line, "512M", "224M", "adopted");
  const auto& time = line.Option("--time", "TIME", "How long the job works", "12s");
  const auto run = [&, lend](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const LendOptions options, lend());
    TRUCE_ASSIGN_OR_RETURN(const Duration duration, ParsePause(time));
    return RunLend(testbed, options, duration);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

void AddOnePassBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("one-pass", "What one long scan takes from an idle program");
  line.Example("sudo truce bench one-pass");
  const auto lend = LendFlags(line, "256M", "128M", "adopted,truce,linux");
  const auto& times = line.Option("--times", "N", "The file's size, in memories", "10");
  const auto run = [&, lend](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const LendOptions options, lend());
    TRUCE_ASSIGN_OR_RETURN(const int memories, ParseCount(times));
    return RunOnePass(testbed, options, memories);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

void AddTrackingBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("tracking", "The daemon's work for many adopted processes");
  line.Example("sudo truce bench tracking --penalty 20m");
  const auto cgroup = CgroupFlags(line, "768M", "--heap", "Of each process", "512K");
  const auto& processes = line.Option("--processes", "N", "How many are adopted", "500");
  const auto& penalties = line.Option("--penalty", "TIMES", "Those to compare", "20m,3s");
  const auto& time = line.Option("--time", "TIME", "Of each of three measurements", "8s");
  const auto run = [&, cgroup](const Testbed& testbed) -> absl::StatusOr<Report> {
    TrackingOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, cgroup());
    options.contest.only = {"adopted"};
    TRUCE_ASSIGN_OR_RETURN(options.processes, ParseCount(processes));
    TRUCE_ASSIGN_OR_RETURN(options.penalties, ParseList(penalties, ParseDuration));
    TRUCE_ASSIGN_OR_RETURN(options.time, ParsePause(time));
    if (options.time == Duration(0)) return Error("a measurement needs some time");
    return RunTracking(testbed, options);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

}  // namespace truce
