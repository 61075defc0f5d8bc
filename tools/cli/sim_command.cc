#include "tools/cli/sim_command.h"

#include <sys/resource.h>

#include <algorithm>

#include "daemon/budget.h"
#include "tools/sim/simulator.h"
#include "vmarb/policy/policy.h"

namespace truce {
namespace {

Bytes MemoryOfThisProcess() {
  rlim_t most = UsableMemory().count();
  for (const auto resource : {RLIMIT_AS, RLIMIT_DATA}) {
    if (rlimit limit = {}; getrlimit(resource, &limit) == 0) most = std::min(most, limit.rlim_cur);
  }
  return Bytes(static_cast<int64_t>(most));
}

}  // namespace

void AddSimCommand(CommandLine& truce) {
  CommandLine& line =
      truce.Subcommand("sim", "Replay a trace under policies, budgets and penalties");
  line.Example("truce sim blocks.txt --policy fifo,lru,opt --frames 200,1000");
  const auto& trace =
      line.Required("TRACE", "References, or a file of \"truce trace\"; - for stdin");
  const auto& policies = line.RepeatedOption("--policy", "NAMES", PolicyNames(true) + ", or all");
  const auto& frames = line.RepeatedOption("--frames", "COUNTS", "Such as 3,4 or 100..5000");
  const auto& memory = line.RepeatedOption("--memory", "SIZES", "Such as 384M,1G or 64M..2G");
  const auto& penalties =
      line.RepeatedOption("--penalty", "TIMES", "For a file of \"truce trace\", such as 0,20m,inf");

  const bool& json = line.Flag("--json", "Print JSON");
  const bool& csv = line.Flag("--csv", "Print CSV");
  const bool& steps = line.Flag("--steps", "Show the frames after each reference");
  const auto& plot = line.Option("--plot", "FILE", "Draw miss-ratio curves, as SVG");

  const auto& page_size = line.Option("--page-size", "SIZE", "The trace holds addresses");
  const bool& hex = line.Flag("--hex", "Numbers are hexadecimal, even without 0x");
  const auto& column = line.Option("--column", "COLUMN", "Read CSV: a heading, or a number from 1");
  const auto& format = line.Option("--format", "NAME", "auto, text, csv or oracleGeneral");

  const auto& inactive =
      line.RepeatedOption("--inactive", "SHARES", "The inactive queue of mach (default 2/3)");
  const auto& tick = line.Option("--tick", "N", "References between ticks (default: the frames)");
  const auto& window = line.Option("--window", "N", "Ticks in the working set (default 2)");
  const auto& seed = line.Option("--seed", "N", "For random and nru (default 1)");
  const bool& costs = line.Flag("--costs", "Count what it takes to detect references");
  const auto& soft_fault_ns =
      line.Option("--soft-fault-ns", "N", "A reference or reactivation fault (default 115000)");
  const auto& tlb_miss_ns =
      line.Option("--tlb-miss-ns", "N", "Setting a bit in a TLB miss (default 420)");
  const auto& tlb_entries = line.Option("--tlb-entries", "N", "The size of the TLB (default 64)");

  line.Action([&] {
    return sim::Simulate({.trace = trace,
                          .format = format,
                          .column = column,
                          .page_size = page_size,
                          .hex = hex,
                          .policies = policies,
                          .frames = frames,
                          .memory = memory,
                          .penalties = penalties,
                          .inactive = inactive,
                          .tick = tick,
                          .window = window,
                          .seed = seed,
                          .costs = costs,
                          .soft_fault_ns = soft_fault_ns,
                          .tlb_miss_ns = tlb_miss_ns,
                          .tlb_entries = tlb_entries,
                          .json = json,
                          .csv = csv,
                          .steps = steps,
                          .plot = plot,
                          .usable_memory = MemoryOfThisProcess()});
  });
}

}  // namespace truce
