#include "tools/cli/bench_command.h"

#include "tools/bench/files/fs.h"
#include "tools/bench/paging/footprint.h"
#include "tools/bench/paging/outgrow.h"
#include "tools/bench/paging/overhead.h"
#include "tools/bench/paging/premo.h"
#include "tools/bench/paging/program_set.h"
#include "tools/cli/bench_action.h"
#include "tools/cli/bench_automatic.h"
#include "tools/cli/bench_contests.h"
#include "tools/cli/bench_values.h"

namespace truce {
namespace {

// Adds the options of a benchmark with many programs. The result parses them.
auto ProgramSetFlags(CommandLine& line) {
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "1G");
  const auto& programs = line.Option("--programs", "N", "Each under a truce run of its own", "50");
  const auto& heap = line.Option("--heap", "SIZE", "Of each program", "8M");
  const auto& rounds = line.Option("--rounds", "N", "How often to measure", "3");
  return [&]() -> absl::StatusOr<ProgramSetOptions> {
    ProgramSetOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSize(heap));
    TRUCE_ASSIGN_OR_RETURN(options.programs, ParseCount(programs));
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    return options;
  };
}

void AddIdleBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("idle", "Processor time while many programs sleep");
  line.Example("truce bench idle");
  const auto crowd = ProgramSetFlags(line);
  const auto& time = line.Option("--time", "TIME", "Of one round", "30s");
  SetBenchmark(line, [&, crowd](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const ProgramSetOptions options, crowd());
    TRUCE_ASSIGN_OR_RETURN(const Duration round, ParsePause(time));
    if (round == Duration(0)) return Error("a round needs some time");
    return RunIdle(testbed, options, round);
  });
}

void AddProcessesBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("processes", "What ten times the programs cost");
  line.Example("truce bench processes");
  const auto crowd = ProgramSetFlags(line);
  SetBenchmark(line, [crowd](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const ProgramSetOptions options, crowd());
    return RunProcesses(testbed, options);
  });
}

void AddFsBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("fs", "File speed beside other filesystems");
  line.Example("truce bench fs --only tree --on directory,bindfs");
  const auto& only = line.Option(
      "--only", "NAMES",
      "Parts (patterns,tree,apps,scan,joined,budget,files) or single measures, such as sqlite");
  const auto& on = line.Option(
      "--on", "NAMES", "Some of native,directory,rocksdb,bindfs,mergerfs,rclone (default all)");
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "384M");
  const auto& rounds = line.Option("--rounds", "N", "Runs of each contender", "3");
  const auto& runtime = line.Option("--runtime", "TIME", "Of a hot or random pattern", "1s");
  const auto& files =
      line.Option("--files", "N", "The size of the tree; the applications' work follows it",
                  std::to_string(kDefaultFsFiles));
  const auto& headers = line.Option("--headers", "DIR", "Its files come from here", "/usr/include");
  const auto run = [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    FsOptions options = {.headers = headers};
    if (only) options.parts = absl::StrSplit(*only, ',');
    if (on) options.contenders = absl::StrSplit(*on, ',');
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    TRUCE_ASSIGN_OR_RETURN(options.runtime, ParseDuration(runtime));
    TRUCE_ASSIGN_OR_RETURN(options.files, ParseCount(files));
    return RunFs(testbed, options);
  };
  SetBenchmark(line, run, /*one_store=*/false);
}

void AddMemoryBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("memory", "Memory in use, seen from outside, during a copy");
  line.Example("truce bench memory --store rocksdb");
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "384M");
  const auto& heap = line.Option("--heap", "SIZE", "A program's (default 2/3 of the budget)");
  const auto& penalty = line.Option("--penalty", "TIME", "The penalty", "20m");
  const auto& times = line.Option("--times", "N", "The file's size, in budgets", "10");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    FootprintOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSizeOr(heap, options.memory * 2 / 3));
    TRUCE_ASSIGN_OR_RETURN(options.penalty, ParseDuration(penalty));
    TRUCE_ASSIGN_OR_RETURN(options.times, ParseCount(times));
    return RunFootprint(testbed, options);
  });
}

void AddOutgrowBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("outgrow", "A heap of several times the budget");
  line.Example("truce bench outgrow --times 8");
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "128M");
  const auto& times = line.Option("--times", "N", "The heap's size, in budgets", "4");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const Bytes budget, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(const int budgets, ParseCount(times));
    return RunOutgrow(testbed, budget, budgets);
  });
}

void AddPremoBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("premo", "Replacement policies that a program brings");
  line.Example("truce bench premo --page-size 16K");
  const auto& memory = line.Option("--memory", "SIZE", "The job's limit", "128M");
  const auto& page_size = line.Option("--page-size", "SIZE", "The object's", "64K");
  const auto& rounds = line.Option("--rounds", "N", "Runs of each policy", "5");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    PremoOptions options;
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.page_size, ParseSize(page_size));
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    return RunPremo(testbed, options);
  });
}

void AddOverheadBenchmark(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("overhead", "Programs under \"truce run\", beside native");
  line.Example("sudo truce bench overhead --with-linux");
  const auto& only =
      line.Option("--only", "NAMES", "Some of python,node,g++,commands,page-in (default all)");
  const auto& pagers =
      line.Option("--pager", "NAMES", "Of user,kernel (default user; both with Linux)");
  const auto& rounds = line.Option("--rounds", "N", "Runs of each side", "7");
  const auto& heap = line.Option("--heap", "SIZE", "The heap to page in", "256M");
  const bool& with_linux =
      line.Flag("--with-linux", "Page through the kernel too; makes a swap file and a cgroup");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    OverheadOptions options = {.with_linux = with_linux};
    // The kernel back end needs swap.
    const std::string back_ends = pagers.value_or(with_linux ? "user,kernel" : "user");
    options.pagers = absl::StrSplit(back_ends, ',');
    if (only) options.only = absl::StrSplit(*only, ',');
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSize(heap));
    return RunOverhead(testbed, options);
  });
}

}  // namespace

void AddBenchCommand(CommandLine& truce) {
  CommandLine& bench = truce.Subcommand("bench", "Measure Truce on this machine");
  bench.Example("sudo truce bench protect --job random");
  AddDesktopBenchmark(bench);
  AddEcdBenchmark(bench);
  AddElasticBenchmark(bench);
  AddIdleBenchmark(bench);
  AddIfsBenchmark(bench);
  AddFsBenchmark(bench);
  AddLendBenchmark(bench);
  AddMemoryBenchmark(bench);
  AddOnePassBenchmark(bench);
  AddOutgrowBenchmark(bench);
  AddOverheadBenchmark(bench);
  AddPremoBenchmark(bench);
  AddProbeBenchmark(bench);
  AddProcessesBenchmark(bench);
  AddProtectBenchmark(bench);
  AddReadsBenchmark(bench);
  AddTrackingBenchmark(bench);
}

}  // namespace truce
