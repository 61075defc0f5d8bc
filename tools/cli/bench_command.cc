#include "tools/cli/bench_command.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <unistd.h>

#include <fstream>

#include "base/unit_text.h"
#include "tools/bench/crowd.h"
#include "tools/bench/ecd.h"
#include "tools/bench/elastic.h"
#include "tools/bench/footprint.h"
#include "tools/bench/fs.h"
#include "tools/bench/ifs.h"
#include "tools/bench/outgrow.h"
#include "tools/bench/overhead.h"
#include "tools/bench/premo.h"
#include "tools/bench/probe.h"
#include "tools/bench/small_reads.h"

namespace truce {
namespace {

constexpr int kLargestCount = 100'000;

absl::StatusOr<int> ParseCount(const std::string& text) {
  int count = 0;
  if (absl::SimpleAtoi(text, &count) && count >= 1 && count <= kLargestCount) return count;
  return Error("{:?} is not a count from 1 to {}", text, kLargestCount);
}

template <typename T>
absl::StatusOr<std::vector<T>> ParseList(const std::string& list,
                                         absl::StatusOr<T> (*parse)(std::string_view)) {
  std::vector<T> values;
  for (const absl::string_view text : absl::StrSplit(list, ',')) {
    TRUCE_ASSIGN_OR_RETURN(values.emplace_back(), parse(std::string(text)));
  }
  return values;
}

absl::StatusOr<Duration> ParsePause(std::string_view text) {
  TRUCE_ASSIGN_OR_RETURN(const Duration time, ParseDuration(text));
  if (time == kForever) return Error("{:?} is too long: a wait must end", text);
  return time;
}

absl::StatusOr<Bytes> ParseSizeOr(const std::optional<std::string>& text, Bytes otherwise) {
  return text ? ParseSize(*text) : otherwise;
}

// So that a mistake does not cost a long run. It changes nothing.
absl::Status CheckWritable(const std::filesystem::path& path) {
  std::error_code error;
  const std::filesystem::path directory = absolute(path, error).parent_path();
  if (is_directory(path, error))
    return Error("cannot write {:?}: it is a directory", path.string());
  if (access(path.c_str(), W_OK) == 0 ||
      (errno == ENOENT && access(directory.c_str(), W_OK) == 0)) {
    return absl::OkStatus();
  }
  return ErrnoError("cannot write {:?}", path.string());
}

absl::Status WriteDocument(const std::string& path, const std::string& text) {
  std::ofstream file(path, std::ios::binary);
  file << text;
  file.close();
  return file ? absl::OkStatus() : ErrnoError("cannot write {:?}", path);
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
  const auto& page = line.Option("--report", "FILE.html", "Also write a page, with any charts");
  const auto& plot = line.Option("--plot", "FILE.svg", "Also write the main chart");
  line.Action([&, benchmark = std::move(benchmark)] {
    for (const auto& path : {page, plot}) {
      if (path) TRUCE_RETURN_IF_ERROR(CheckWritable(*path));
    }
    TRUCE_ASSIGN_OR_RETURN(const Testbed testbed, Testbed::Create(parent, store));
    TRUCE_ASSIGN_OR_RETURN(const Report report, benchmark(testbed));
    std::fputs((json ? report.AsJson() : report.AsText()).c_str(), stdout);
    if (page) TRUCE_RETURN_IF_ERROR(WriteDocument(*page, report.AsHtml()));
    if (plot && report.charts.empty()) return Error("this benchmark has no chart for --plot");
    if (plot) TRUCE_RETURN_IF_ERROR(WriteDocument(*plot, report.charts.front().AsSvg()));
    return report.failure;
  });
}

// The options of a benchmark in which Truce can take turns with Linux.
class ContestFlags {
 public:
  // The heap is by default `thirds` of the memory.
  ContestFlags(CommandLine& line, const std::string& memory, int thirds)
      : thirds_(thirds),
        memory_(line.Option("--memory", "SIZE", "The budget, or everybody's limit", memory)),
        heap_(line.Option("--heap", "SIZE",
                          fmt::format("The program's (default {}/3 of the memory)", thirds))),
        with_linux_(line.Flag("--with-linux", "Compare with Linux; makes a swap file and cgroups")),
        cap_(line.Option("--cap", "SIZE", "On capped Linux's job (default what the heap leaves)")),
        only_(line.Option("--only", "NAMES",
                          "Some contenders, such as truce,linux,swappiness,capped")),
        rounds_(line.Option("--rounds", "N", "Runs of each contender (default 1; 3 with Linux)")) {}

  absl::StatusOr<ContestOptions> Parse() const {
    ContestOptions options = {.with_linux = with_linux_};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory_));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSizeOr(heap_, options.memory * thirds_ / 3));
    if (cap_) {
      TRUCE_ASSIGN_OR_RETURN(options.cap, ParseSize(*cap_));
    }
    if (only_) options.only = absl::StrSplit(*only_, ',');
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds_.value_or(with_linux_ ? "3" : "1")));
    return options;
  }

 private:
  int thirds_;
  const std::string& memory_;
  const std::optional<std::string>& heap_;
  const bool& with_linux_;
  const std::optional<std::string>& cap_;
  const std::optional<std::string>& only_;
  const std::optional<std::string>& rounds_;
};

void AddEcd(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("ecd", "Edit, compile, link and debug, by size of cache");
  line.Example("truce bench ecd --rounds 3");
  const ContestFlags contest(line, "256M", 1);
  const auto& fixed =
      line.Option("--fixed-cache", "SIZES", "Default 1/32, 1/8 and 1/4 of the memory");
  const auto& penalties = line.Option("--penalty", "TIMES", "Of the variable cache", "20m");
  const auto& modules = line.Option("--modules", "N", "The size of the program", "40");
  const auto& loops = line.Option("--loops", "N", "Loops in a run", "2");
  SetBenchmark(line, [&, contest](const Testbed& testbed) -> absl::StatusOr<Report> {
    EcdOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, contest.Parse());
    const Bytes memory = options.contest.memory;
    options.fixed_caches = {memory / 32, memory / 8, memory / 4};
    if (fixed) {
      TRUCE_ASSIGN_OR_RETURN(options.fixed_caches, ParseList(*fixed, ParseSize));
    }
    TRUCE_ASSIGN_OR_RETURN(options.penalties, ParseList(penalties, ParseDuration));
    TRUCE_ASSIGN_OR_RETURN(options.modules, ParseCount(modules));
    TRUCE_ASSIGN_OR_RETURN(options.loops, ParseCount(loops));
    return RunEcd(testbed, options);
  });
}

void AddElastic(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("elastic", "A job borrows the memory of an idle program");
  line.Example("sudo truce bench elastic --with-linux");
  const ContestFlags contest(line, "384M", 2);
  const auto& penalty = line.Option("--penalty", "TIME", "The penalty", "2s");
  const auto& time = line.Option("--time", "TIME", "How long the job works", "20s");
  SetBenchmark(line, [&, contest](const Testbed& testbed) -> absl::StatusOr<Report> {
    ElasticOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, contest.Parse());
    TRUCE_ASSIGN_OR_RETURN(options.penalty, ParseDuration(penalty));
    TRUCE_ASSIGN_OR_RETURN(options.time, ParsePause(time));
    return RunElastic(testbed, options);
  });
}

void AddProbe(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("probe", "An interactive program beside a job of yours");
  line.Example("truce bench probe --mount /mnt/data -- cp -r /mnt/data/a /mnt/data/b");
  const ContestFlags contest(line, "384M", 2);
  const auto& mount = line.Option("--mount", "MOUNTPOINT", "The budget that the program joins");
  const bool& native = line.Flag("--native", "Join no budget");
  const auto& sleep = line.Option("--sleep", "TIME", "The pause between touches", "1s");
  const auto& limit = line.Option("--for", "TIME", "End the command after this long", "inf");
  const auto& command = line.Program("COMMAND", "The job and its arguments");
  SetBenchmark(line, [&, contest](const Testbed& testbed) -> absl::StatusOr<Report> {
    ProbeOptions options = {.command = command, .mount = mount, .native = native};
    TRUCE_ASSIGN_OR_RETURN(options.contest, contest.Parse());
    TRUCE_ASSIGN_OR_RETURN(options.sleep, ParsePause(sleep));
    TRUCE_ASSIGN_OR_RETURN(options.limit, ParseDuration(limit));
    return RunProbe(testbed, options);
  });
}

void AddReads(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("reads", "Small reads beside a copy");
  line.Example("sudo truce bench reads --with-linux");
  const ContestFlags contest(line, "384M", 2);
  const auto& reads = line.Option("--reads", "N", "Of each kind, in a run", "300");
  SetBenchmark(line, [&, contest](const Testbed& testbed) -> absl::StatusOr<Report> {
    SmallReadOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, contest.Parse());
    TRUCE_ASSIGN_OR_RETURN(options.reads, ParseCount(reads));
    return RunSmallReads(testbed, options);
  });
}

// Adds the options of a benchmark with many programs. The result parses them.
auto CrowdFlags(CommandLine& line) {
  const auto& memory = line.Option("--memory", "SIZE", "The budget", "1G");
  const auto& programs = line.Option("--programs", "N", "Each under a truce run of its own", "50");
  const auto& heap = line.Option("--heap", "SIZE", "Of each program", "8M");
  const auto& rounds = line.Option("--rounds", "N", "How often to measure", "3");
  return [&]() -> absl::StatusOr<CrowdOptions> {
    CrowdOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.memory, ParseSize(memory));
    TRUCE_ASSIGN_OR_RETURN(options.heap, ParseSize(heap));
    TRUCE_ASSIGN_OR_RETURN(options.programs, ParseCount(programs));
    TRUCE_ASSIGN_OR_RETURN(options.rounds, ParseCount(rounds));
    return options;
  };
}

void AddIdle(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("idle", "Processor time while many programs sleep");
  line.Example("truce bench idle");
  const auto crowd = CrowdFlags(line);
  const auto& time = line.Option("--time", "TIME", "Of one round", "30s");
  SetBenchmark(line, [&, crowd](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const CrowdOptions options, crowd());
    TRUCE_ASSIGN_OR_RETURN(const Duration round, ParsePause(time));
    if (round == Duration(0)) return Error("a round needs some time");
    return RunIdle(testbed, options, round);
  });
}

void AddProcesses(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("processes", "What ten times the programs cost");
  line.Example("truce bench processes");
  const auto crowd = CrowdFlags(line);
  SetBenchmark(line, [crowd](const Testbed& testbed) -> absl::StatusOr<Report> {
    TRUCE_ASSIGN_OR_RETURN(const CrowdOptions options, crowd());
    return RunProcesses(testbed, options);
  });
}

void AddIfs(CommandLine& bench) {
  CommandLine& line = bench.Subcommand("ifs", "An interactive program beside a file job");
  line.Example("sudo truce bench ifs --with-linux --job grep --rounds 1");
  const ContestFlags contest(line, "384M", 2);
  const auto& jobs =
      line.Option("--job", "NAMES", "Of sort,cp,grep,random (default sort; all with Linux)");
  const auto& input = line.Option("--input", "SIZE", "The job's (default follows the memory)");
  const auto& penalties = line.Option("--penalty", "TIMES", "Those to compare (default 0,20m)");
  const auto& sleeps = line.Option("--sleep", "TIMES", "The pauses between touches (default 3s)");
  const bool& sweep =
      line.Flag("--sweep", "Nelson's sleeps, 1s,5s,10s,30s, and penalties, 0,2m,20m");
  const auto& touches = line.Option("--touches", "N", "How often the program wakes in a run", "5");
  SetBenchmark(line, [&, contest](const Testbed& testbed) -> absl::StatusOr<Report> {
    IfsOptions options = {};
    TRUCE_ASSIGN_OR_RETURN(options.contest, contest.Parse());
    const std::string names =
        jobs.value_or(options.contest.with_linux ? "sort,cp,grep,random" : "sort");
    options.jobs = absl::StrSplit(names, ',');
    if (input) {
      TRUCE_ASSIGN_OR_RETURN(options.input, ParseSize(*input));
    }
    TRUCE_ASSIGN_OR_RETURN(
        options.penalties,
        ParseList(penalties.value_or(sweep ? "0,2m,20m" : "0,20m"), ParseDuration));
    TRUCE_ASSIGN_OR_RETURN(options.sleeps,
                           ParseList(sleeps.value_or(sweep ? "1s,5s,10s,30s" : "3s"), ParsePause));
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

void AddOutgrow(CommandLine& bench) {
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

void AddPremo(CommandLine& bench) {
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
  AddEcd(bench);
  AddElastic(bench);
  AddIdle(bench);
  AddIfs(bench);
  AddFs(bench);
  AddMemory(bench);
  AddOutgrow(bench);
  AddOverhead(bench);
  AddPremo(bench);
  AddProbe(bench);
  AddProcesses(bench);
  AddReads(bench);
}

}  // namespace truce
