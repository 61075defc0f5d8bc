#include <algorithm>
#include <future>

#include "tools/bench/files/fio.h"
#include "tools/bench/files/parts.h"
#include "tools/bench/harness/kernel_view.h"

namespace truce {
namespace {

// The least of `hot` that the kernel has at any moment of a scan. Nobody reads it meanwhile, and
// the few pages that only the daemon holds count as lost.
absl::StatusOr<Bytes> LeastCachedDuring(const FioJob& scan, const std::filesystem::path& hot) {
  std::future<absl::Status> done =
      std::async(std::launch::async, [&] { return scan.Run().status(); });
  Bytes least = CachedInKernel(hot);
  while (done.wait_for(std::chrono::milliseconds(100)) == std::future_status::timeout) {
    least = std::min(least, CachedInKernel(hot));
  }
  TRUCE_RETURN_IF_ERROR(done.get());
  return std::min(least, CachedInKernel(hot));
}

absl::StatusOr<Record> ScanRow(FsContest& contest, const std::string& store) {
  const Bytes memory = contest.options.memory;
  TRUCE_ASSIGN_OR_RETURN(Contender truce, Contender::Start(contest.testbed, store, memory));
  const Bytes hot_size = memory / 2;
  const FioJob use = {truce.path() / "hot", hot_size, "randread", KiB(64)};
  const FioJob scan = {truce.path() / "scanned", memory * 10, "read"};
  contest.Show(0, "writing a file to scan on " + store);
  for (const FioJob& job : {use, scan}) TRUCE_RETURN_IF_ERROR(job.Sweep("write"));

  std::vector<Bytes> kept;
  for (int round = 0; round < contest.options.rounds; ++round) {
    contest.Show(round, "a scan on " + store);
    TRUCE_RETURN_IF_ERROR(truce.Chill());
    for (int pass = 0; pass < 2; ++pass) TRUCE_RETURN_IF_ERROR(use.Run().status());
    TRUCE_ASSIGN_OR_RETURN(kept.emplace_back(), LeastCachedDuring(scan, use.file));
  }
  TRUCE_RETURN_IF_ERROR(truce.Finish());
  std::ranges::sort(kept);
  const auto share = [&](Bytes cached) { return Share{(cached / hot_size).value}; };
  return Record{{"measure", "", std::string("scan")},
                {"contender", "On", store},
                {"hot_bytes", "Hot set", hot_size},
                {"scan_bytes", "Scan", scan.size},
                {"median_cached_share", "Still cached", share(kept[(kept.size() - 1) / 2])},
                {"min_cached_share", "Min", share(kept.front())},
                {"max_cached_share", "Max", share(kept.back())}};
}

}  // namespace

absl::Status RunScan(FsContest& contest) {
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(contest.options.memory * 11));
  Section table = {"A hot set, at the worst moment of a scan"};
  for (const std::string& store : contest.stores()) {
    TRUCE_ASSIGN_OR_RETURN(table.rows.emplace_back(), ScanRow(contest, store));
  }
  contest.report.sections.push_back(std::move(table));
  return absl::OkStatus();
}

}  // namespace truce
