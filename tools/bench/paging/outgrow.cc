#include "tools/bench/paging/outgrow.h"

#include <future>

#include "base/clock.h"
#include "tools/bench/harness/pagers.h"
#include "tools/bench/interactive.h"
#include "vmarb/core/arbiter.h"

namespace truce {
namespace {

constexpr Duration kBetweenLooks = std::chrono::milliseconds(5);

absl::Status GrowAndCheck(InteractiveProgram& program, Bytes heap, Bytes piece) {
  for (Bytes size; size < heap; size += piece) TRUCE_RETURN_IF_ERROR(program.Grow(piece));
  TRUCE_RETURN_IF_ERROR(program.Touch().status());
  return program.Finish();
}

absl::StatusOr<Record> Outgrow(const Testbed& testbed, Bytes memory, Bytes heap, Bytes piece) {
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed.Mount(memory, kDefaultPenalty));
  TRUCE_ASSIGN_OR_RETURN(
      InteractiveProgram program,
      InteractiveProgram::Start(testbed.Managed({testbed.interactive_program()}), KiB(4)));
  const pid_t pid = program.pid();
  const Pagers pagers = Pagers::Find(testbed.swap_directory());

  const Instant start = SystemClock().Now();
  auto work = std::async(std::launch::async, GrowAndCheck, std::ref(program), heap, piece);
  Bytes peak;
  while (work.wait_for(kBetweenLooks) == std::future_status::timeout) {
    Bytes total = ProcessMemory(mount.daemon().pid(), "RssAnon") + ProcessMemory(pid, "RssAnon");
    for (const pid_t pager : pagers.pids) total += Pagers::MemoryOf(pager);
    peak = std::max(peak, total);
  }
  TRUCE_RETURN_IF_ERROR(work.get());
  const Duration time = SystemClock().Now() - start;
  TRUCE_RETURN_IF_ERROR(mount.Stop());
  return Record{{"piece_bytes", "Allocations of", piece},
                {"seconds", "Time", time},
                {"peak_bytes", "Peak", peak},
                {"budget_ratio", "to budget", peak / memory}};
}

}  // namespace

absl::StatusOr<Report> RunOutgrow(const Testbed& testbed, Bytes memory, int times) {
  const Bytes heap = memory * times;
  TRUCE_RETURN_IF_ERROR(testbed.Reserve(heap * 2));
  Section peaks = {"The daemon, the pager and the program together"};
  // With these sizes, malloc uses one mapping in all, a new mapping for each piece, and brk.
  for (const Bytes piece : {heap, MiB(1), KiB(96)}) {
    TRUCE_ASSIGN_OR_RETURN(peaks.rows.emplace_back(), Outgrow(testbed, memory, heap, piece));
  }
  return Report{.benchmark = "outgrow",
                .settings = {{"memory_bytes", "Budget", memory}, {"heap_bytes", "heap", heap}},
                .sections = {peaks}};
}

}  // namespace truce
