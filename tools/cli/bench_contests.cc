#include "tools/cli/bench_contests.h"

#include "tools/bench/contest/ecd.h"
#include "tools/bench/contest/elastic.h"
#include "tools/bench/contest/ifs.h"
#include "tools/bench/contest/probe.h"
#include "tools/bench/contest/small_reads.h"
#include "tools/cli/bench_action.h"
#include "tools/cli/bench_values.h"

namespace truce {
namespace {

// The options that all these benchmarks share.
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

}  // namespace

void AddEcdBenchmark(CommandLine& bench) {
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

void AddElasticBenchmark(CommandLine& bench) {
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

void AddIfsBenchmark(CommandLine& bench) {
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

void AddProbeBenchmark(CommandLine& bench) {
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

void AddReadsBenchmark(CommandLine& bench) {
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

}  // namespace truce
