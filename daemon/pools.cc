#include "daemon/pools.h"

#include <algorithm>
#include <array>

namespace truce {
namespace {

std::optional<Duration> OldestAge(Pool& pool) {
  const std::optional<Instant> oldest = pool.OldestAccess();
  if (!oldest) return std::nullopt;
  const Instant now = SystemClock().Now();
  return std::chrono::floor<std::chrono::milliseconds>(now - std::clamp(*oldest, Instant(), now));
}

FilePoolStatus StatusOf(FileCache& pool, const Account& account) {
  const CacheStats stats = pool.stats();
  const StoreLatency latency = pool.store_latency();
  return {.resident_bytes = stats.resident,
          .dirty_bytes = stats.dirty,
          .hits = stats.hits,
          .misses = stats.misses,
          .asks = account.asks.count(),
          .granted = account.granted.count(),
          .oldest_age_seconds = OldestAge(pool),
          .store_read_latency = latency.reads,
          .store_write_latency = latency.writes};
}

VmPoolStatus StatusOf(VmPool& pool, const VmStats& stats, const Account& account) {
  return {.resident_bytes = stats.resident,
          .compressed_bytes = stats.compressed,
          .swapped_bytes = stats.swapped,
          .page_ins = stats.counters.page_ins,
          .page_outs = stats.counters.page_outs,
          .swap_writes = stats.counters.swap_writes,
          .reference_faults = stats.counters.reference_faults,
          .asks = account.asks.count(),
          .granted = account.granted.count(),
          .oldest_age_seconds = OldestAge(pool),
          .fault_latency = stats.counters.fault_latency,
          .swap_error = stats.swap_error.empty() ? std::nullopt : std::optional(stats.swap_error)};
}

std::optional<std::string> UnlessEmpty(std::string_view text) {
  return text.empty() ? std::nullopt : std::optional<std::string>(text);
}

ProcessStatus StatusOf(const ProcessStats& process) {
  return {.pid = process.pid,
          .uid = process.user,
          .command = process.command,
          .resident_bytes = process.resident,
          .swapped_bytes = process.swapped,
          .held_back = process.held_back,
          .backend = kBackendNames.at(static_cast<size_t>(process.backend)),
          .reason = UnlessEmpty(process.reason),
          .penalty_seconds = process.penalty};
}

MachineStatus StatusOf(const HostStatus& host) {
  return {.cgroup = UnlessEmpty(host.cgroup ? host.cgroup->directory.string() : ""),
          .limit_bytes = ToBytes(host.share.limit),
          .programs_bytes = ToBytes(host.share.programs),
          .kernel_bytes = ToBytes(host.share.kernel),
          .other_daemons_bytes = ToBytes(host.share.other_daemons),
          .reserve_bytes = ToBytes(host.share.reserve)};
}

// The rules that users have given. Those of `truce run` are internal, and are not listed.
std::vector<RuleStatus> StatusOf(const std::vector<ActiveRule>& rules, Duration standard_penalty) {
  std::vector<RuleStatus> listed;
  for (const auto& [rule, source, confined_to] : rules) {
    if (source == RuleSource::kRun || source == RuleSource::kFallback) continue;
    const JobReclaimInfo claim = {.own_penalty = rule.penalty, .trusted = !confined_to};
    listed.push_back({.rule = rule.ToString(),
                      .source = source == RuleSource::kConfig    ? "config"
                                : source == RuleSource::kRelease ? "release"
                                                                 : "adopt",
                      .uid = confined_to,
                      .penalty_seconds = claim.Penalty(standard_penalty)});
  }
  return listed;
}

}  // namespace

Pools::Pools(const BudgetSettings& settings)
    : broker_(settings),
      meter_(broker_, [this] { return file_.stats().buffers; }),
      host_(broker_, [this] { return file_.stats().buffers; }),
      pageout_thread_([this] {
        pthread_setname_np(pthread_self(), "pageout");
        pageout_.Run();
      }) {}

Pools::~Pools() { broker_.Shutdown(); }

DaemonStatus Pools::Status() {
  const VmStats vm = vm_.Stats();
  const Ledger ledger = broker_.Snapshot();
  DaemonStatus status = {.budget_bytes = ToBytes(ledger.budget()),
                         .automatic_budget = ledger.follows_host(),
                         .penalty_seconds = broker_.settings().penalty,
                         .free_bytes = ToBytes(std::max(ledger.free(), Frames(0))),
                         .overhead_bytes = ToBytes(ledger.overhead()),
                         .machine = StatusOf(host_.status()),
                         .file = StatusOf(file_, ledger.account(PoolKind::kFile)),
                         .vm = StatusOf(vm_, vm, ledger.account(PoolKind::kVm))};
  status.vm.oldest_penalty_seconds = vm_.PenaltyOfOldest(status.penalty_seconds);
  status.vm.lending_obstacle = UnlessEmpty(MessageOf(kernel_.CheckCanPage()));
  status.rules = StatusOf(kernel_.Rules(), status.penalty_seconds);
  if (ledger.fixed_cache()) status.fixed_cache_bytes = ToBytes(*ledger.fixed_cache());
  for (const ProcessStats& process : vm.processes) status.processes.push_back(StatusOf(process));
  return status;
}

}  // namespace truce
