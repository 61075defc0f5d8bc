#include "tools/cli/bench_command.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include "base/unit_text.h"
#include "tools/bench/footprint.h"
#include "tools/bench/fs.h"
#include "tools/bench/ifs.h"
#include "tools/bench/overhead.h"

namespace truce {
namespace {

constexpr int kLargestCount = 100'000;

absl::StatusOr<int> ParseCount(const std::string& text) {
  int count = 0;
  if (absl::SimpleAtoi(text, &count) && count >= 1 && count <= kLargestCount) return count;
  return Error("{:?} is not a count from 1 to {}", text, kLargestCount);
}

absl::StatusOr<std::vector<Duration>> ParseTimes(const std::string& list) {
  std::vector<Duration> times;
  for (const absl::string_view text : absl::StrSplit(list, ',')) {
    TRUCE_ASSIGN_OR_RETURN(times.emplace_back(), ParseDuration(std::string(text)));
  }
  return times;
}

absl::StatusOr<Bytes> ParseSizeOr(const std::optional<std::string>& text, Bytes otherwise) {
  return text ? ParseSize(*text) : otherwise;
}

// Adds the options that every benchmark has, and makes `benchmark` the action.
void SetBenchmark(CommandLine& line,
                  std::function<absl::StatusOr<Report>(const Testbed&)> benchmark,
                  bool one_store = true) {
  static const std::string kDefaultStore = "directory";
  const auto& store = one_store
                          ? line.Option("--store", "KIND", "directory or rocksdb", kDefaultStore)
                          : kDefaultStore;
  const auto& parent =
      line.Option("--dir", "DIR", "Work in a new directory below this one, on a disk", "/var/tmp");
  const bool& json = line.Flag("--json", "Print JSON");
  line.Action([&, benchmark = std::move(benchmark)] {
    TRUCE_ASSIGN_OR_RETURN(const Testbed testbed, Testbed::Create(parent, store));
    TRUCE_ASSIGN_OR_RETURN(const Report report, benchmark(testbed));
    std::fputs((json ? report.AsJson() : report.AsText()).c_str(), stdout);
    return absl::OkStatus();
  });
}

void AddIfs(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("ifs", "An interactive program beside a file job");
  line.Example("truce bench ifs --job grep --sleep 1s,5s --penalty 0,2s,20m");
  const auto& job = line.Option("--job", "NAME", "sort, cp or grep", "sort");
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "384M");
  const auto& heap = line.Option("--heap", "SIZE", "The program's (default 2/3 of the budget)");
  const auto& input = line.Option("--input", "SIZE", "The job's (default follows the budget)");
  const auto& penalties = line.Option("--penalty", "TIMES", "The penalties to compare", "0,20m");
  const auto& sleeps = line.Option("--sleep", "TIMES", "The pauses between touches", "3s");
  const auto& touches = line.Option("--touches", "N", "How often the program wakes in a run", "5");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    IfsOptions options = {.job = job};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSizeOr(heap, options.memory * 2 / 3));
    if (input) {
      TRUCE_ASSIGN_OR_RETURN(options.input, ParseSize(*input));
    }
    TRUCE_ASSIGN_OR_RETURN(options.penalties, ParseTimes(penalties));
    TRUCE_ASSIGN_OR_RETURN(options.sleeps, ParseTimes(sleeps));
    if (std::ranges::count(options.sleeps, kForever) > 0) return Error("a sleep must end");
    TRUCE_ASSIGN_OR_RETURN(options.touches, ParseCount(touches));
    return RunIfs(testbed, options);
  });
}

void AddFs(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("fs", "File speed beside other filesystems");
  line.Example("truce bench fs --only tree --on directory,bindfs");
  const auto& only =
      line.Option("--only", "NAMES", "Some of patterns,tree,scan,budget,files (default all)");
  const auto& on = line.Option(
      "--on", "NAMES", "Some of native,directory,rocksdb,bindfs,mergerfs,rclone (default all)");
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "384M");
  const auto& rounds = line.Option("--rounds", "N", "Runs of each contender", "3");
  const auto& runtime = line.Option("--runtime", "TIME", "Of a hot or random pattern", "1s");
  const auto& files = line.Option("--files", "N", "The size of the tree", "10000");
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

void AddMemory(CommandLine& bench) {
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

void AddOverhead(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("overhead", "Programs under \"truce run\", beside native");
  line.Example("sudo truce bench overhead --with-linux");
  const auto& only =
      line.Option("--only", "NAMES", "Some of python,node,g++,commands,page-in (default all)");
  const auto& rounds = line.Option("--rounds", "N", "Runs of each side", "7");
  const auto& heap = line.Option("--heap", "SIZE", "The heap to page in", "256M");
  const bool& with_linux =
      line.Flag("--with-linux", "Page in from a Linux swap file too; makes it, and a cgroup");
  SetBenchmark(line, [&](const Testbed& testbed) -> absl::StatusOr<Report> {
    OverheadOptions options = {.with_linux = with_linux};
    if (only) options.only = absl::StrSplit(*only, ',');
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSize(heap));
    return RunOverhead(testbed, options);
  });
}

}  // namespace

void AddBenchCommand(CommandLine& truce) {
  CommandLine& bench = truce.Subcommand("bench", "Measure Truce on this machine");
  bench.Example("truce bench ifs");
  AddIfs(bench);
  AddFs(bench);
  AddMemory(bench);
  AddOverhead(bench);
}

}  // namespace truce
