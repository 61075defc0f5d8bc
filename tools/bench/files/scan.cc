#include <algorithm>

#include "tools/bench/files/fio.h"
#include "tools/bench/files/parts.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/harness/script.h"

namespace truce {
namespace {

constexpr int kBudgetsAScan = 10;

// One pass over the file "large", or over the same amount of data in "small/".
struct ScanTool {
  std::string name;
  std::string script;
};

std::vector<ScanTool> ChosenScanTools(const FsContest& contest) {
  std::vector<ScanTool> tools = {
      {"dd", "dd if=large of=/dev/null bs=1M status=none"},
      {"cat", "cat large >/dev/null"},
      {"cp", "cp large copy"},
      {"md5sum", "md5sum large"},
      // tar reads nothing if its own output is /dev/null.
      {"tar", "tar --create large | cat >/dev/null"},
      {"mmap", "fio --name=scan --filename=large --ioengine=mmap --rw=read --bs=1M --invalidate=0"},
      {"parallel",
       "fio --name=scan --filename=large --thread --numjobs=4 --size=25% --offset_increment=25% "
       "--rw=read --bs=128K --invalidate=0"},
      {"small_files", "grep -rc needle small >/dev/null || test $? = 1"}};
  std::erase_if(tools, [&](const ScanTool& tool) { return !contest.Wants("scan_" + tool.name); });
  return tools;
}

// What the kernel still caches of the hot set. The few pages that only the daemon holds count as
// lost.
absl::StatusOr<Bytes> CachedAfterScan(Contender& truce, const FioJob& use, const ScanTool& tool) {
  TRUCE_RETURN_IF_ERROR(truce.Chill());
  for (int pass = 0; pass < 2; ++pass) TRUCE_RETURN_IF_ERROR(use.Run().status());
  TRUCE_RETURN_IF_ERROR(RunScript(truce.path(), tool.script).status());
  const Bytes cached = CachedInKernel(use.file);
  TRUCE_RETURN_IF_ERROR(RunScript(truce.path(), "rm -f copy").status());
  return cached;
}

absl::Status AddScanRows(FsContest& contest, const std::string& store, Section& table) {
  const Bytes memory = contest.options.memory;
  TRUCE_ASSIGN_OR_RETURN(Contender truce, Contender::Start(contest.testbed, store, memory));
  const FioJob use = {truce.path() / "hot", memory / 2, "randread", KiB(64)};
  const FioJob large = {truce.path() / "large", memory * kBudgetsAScan};
  contest.Show(0, "writing files to scan on " + store);
  for (const FioJob& job : {use, large}) TRUCE_RETURN_IF_ERROR(job.Sweep("write"));
  if (contest.Wants("scan_small_files")) {
    TRUCE_RETURN_IF_ERROR(
        RunScript(truce.path(), "mkdir small; split -a 8 -b 128K large small/").status());
  }

  for (const ScanTool& tool : ChosenScanTools(contest)) {
    std::vector<Bytes> kept;
    for (int round = 0; round < contest.options.rounds; ++round) {
      contest.Show(round, fmt::format("a scan by {} on {}", tool.name, store));
      TRUCE_ASSIGN_OR_RETURN(kept.emplace_back(), CachedAfterScan(truce, use, tool));
    }
    std::ranges::sort(kept);
    const auto share = [&](Bytes cached) { return Share{(cached / use.size).value}; };
    table.rows.push_back(
        {{"measure", "", std::string("scan")},
         {"contender", "On", store},
         {"tool", "Scan by", tool.name},
         {"hot_bytes", "Hot set", use.size},
         {"scan_bytes", "Scan", large.size},
         {"median_cached_share", "Still cached", share(kept[(kept.size() - 1) / 2])},
         {"min_cached_share", "Min", share(kept.front())},
         {"max_cached_share", "Max", share(kept.back())}});
  }
  return truce.Finish();
}

}  // namespace

absl::Status RunScan(FsContest& contest) {
  // The file, its copy, and its pieces.
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(contest.options.memory * (kBudgetsAScan * 3 + 1)));
  Section table = {"A hot set, after a scan"};
  for (const std::string& store : contest.stores()) {
    TRUCE_RETURN_IF_ERROR(AddScanRows(contest, store, table));
  }
  contest.report.sections.push_back(std::move(table));
  return absl::OkStatus();
}

}  // namespace truce
