#include "daemon/status_report.h"

#include <unistd.h>

#include <nlohmann/json.hpp>

namespace truce {
namespace {

using Json = nlohmann::ordered_json;

int64_t BytesIn(Frames frames) { return ToBytes(frames).count(); }

// JSON has no infinity.
Json SecondsOrNull(Duration time) {
  constexpr Duration kSecond = std::chrono::seconds(1);
  if (time == kForever) return nullptr;
  return time % kSecond == Duration(0) ? Json(time / kSecond) : Json(ToSeconds(time));
}

Json FileReport(const CacheStats& cache, const Account& account) {
  return {{"resident_bytes", cache.resident.count()},
          {"dirty_bytes", cache.dirty.count()},
          {"hits", cache.hits},
          {"misses", cache.misses},
          {"asks", account.asks.count()},
          {"granted", account.granted.count()}};
}

Json VmReport(const VmStats& vm, const Account& account) {
  return {{"resident_bytes", vm.resident.count()},
          {"compressed_bytes", vm.compressed.count()},
          {"swapped_bytes", vm.swapped.count()},
          {"page_ins", vm.counters.page_ins},
          {"page_outs", vm.counters.page_outs},
          {"swap_writes", vm.counters.swap_writes},
          {"reference_faults", vm.counters.reference_faults},
          {"asks", account.asks.count()},
          {"granted", account.granted.count()},
          {"swap_error", vm.swap_error.empty() ? Json() : Json(vm.swap_error)}};
}

Json ProcessReports(const VmStats& vm, std::optional<uid_t> only_user) {
  Json reports = Json::array();
  for (const ProcessStats& process : vm.processes) {
    if (only_user && process.user != *only_user) continue;
    reports.push_back({{"pid", process.pid},
                       {"uid", process.user},
                       {"command", process.command},
                       {"resident_bytes", process.resident.count()},
                       {"swapped_bytes", process.swapped.count()},
                       {"held_back", process.held_back}});
  }
  return reports;
}

}  // namespace

std::string StatusReport(Pools& pools, const DaemonPlan& daemon, const MountPlan& mount,
                         std::optional<uid_t> only_user) {
  const CacheStats cache = pools.file().stats();
  const VmStats vm = pools.vm().Stats();
  const Ledger ledger = pools.broker().Snapshot();
  const std::optional<Frames> fixed_cache = ledger.fixed_cache();
  const Json report = {
      {"pid", getpid()},
      {"mountpoint", mount.mountpoint.string()},
      {"store", mount.source()},
      {"swap_dir", daemon.swap_directory.string()},
      {"budget_bytes", BytesIn(ledger.budget())},
      {"penalty_seconds", SecondsOrNull(pools.broker().settings().penalty)},
      {"fixed_cache_bytes", fixed_cache ? Json(BytesIn(*fixed_cache)) : Json()},
      {"free_bytes", BytesIn(std::max(ledger.free(), Frames(0)))},
      {"overhead_bytes", BytesIn(ledger.overhead())},
      {"file", FileReport(cache, ledger.account(PoolKind::kFile))},
      {"vm", VmReport(vm, ledger.account(PoolKind::kVm))},
      {"processes", ProcessReports(vm, only_user)},
  };
  // Paths and commands need not be UTF-8.
  return report.dump(2, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

}  // namespace truce
