#include "vmarb/kernel/kernel_job.h"

#include <algorithm>
#include <utility>

namespace truce {
namespace {

using namespace std::chrono_literals;

// The ids of the user-level pager's jobs are pids, which are all below this.
constexpr int64_t kFirstJobId = int64_t{1} << 22;
// If a reclaim request takes longer than this, the pool skips the job until it has finished.
constexpr Duration kOrderTimeout = 2s;
// The pool skips a job for this long after a reclaim request that freed nothing.
constexpr Duration kRestAfterFailure = 100ms;

}  // namespace

KernelJob::KernelJob(RuleId id, const ActiveRule& rule, FrameBroker& broker, const Clock& clock,
                     std::function<void()> wake)
    : id_(id),
      trusted_(!rule.confined_to),
      broker_(broker),
      clock_(clock),
      wake_(std::move(wake)),
      stats_{.own_penalty = rule.rule.penalty} {}

KernelJob::~KernelJob() {
  if (order_) broker_.FinishLaundry(PoolKind::kVm, order_->frames);
  broker_.Release(PoolKind::kVm, stats_.resident);
}

void KernelJob::Publish(const std::string& obstacle) {
  JobStats stats = Stats();
  const Frames resident_before = std::exchange(stats.resident, Frames(0));
  stats.swapped = Frames(0);
  stats.oldest_access.reset();
  std::vector<ProcessStats> listed;
  for (AdoptedProcess* process : processes_) {
    if (!process->counted()) continue;
    stats.id = kFirstJobId + id_;
    stats.resident += process->resident();
    stats.swapped += process->swapped();
    stats.counters.page_ins += process->TakePageIns().count();
    listed.push_back(process->Stats(obstacle));
    const std::optional<Instant> oldest = obstacle.empty() ? process->OldestAccess() : std::nullopt;
    if (oldest) stats.oldest_access = std::min(*oldest, stats.oldest_access.value_or(kNever));
  }
  const Frames growth = stats.resident - resident_before;
  if (growth > Frames(0)) broker_.Charge(PoolKind::kVm, growth);
  if (growth < Frames(0)) broker_.Release(PoolKind::kVm, Frames(0) - growth);
  const MutexLock lock(mutex_);
  stats_ = std::move(stats);
  process_stats_ = std::move(listed);
}

void KernelJob::Serve(const std::string& obstacle) {
  std::optional<Order> order;
  {
    const MutexLock lock(mutex_);
    order = order_;
  }
  if (!order) return;
  const Frames given = obstacle.empty() ? PageOut(*order) : Frames(0);
  broker_.RecordReclaimed(PoolKind::kVm, given);
  Publish(obstacle);
  {
    const MutexLock lock(mutex_);
    stats_.counters.page_outs += given.count();
    stats_.counters.swap_writes += given.count();
    if (given == Frames(0)) retry_after_ = clock_.Now() + kRestAfterFailure;
    order_.reset();
  }
  broker_.FinishLaundry(PoolKind::kVm, order->frames);
}

Frames KernelJob::PageOut(const Order& order) {
  std::vector<std::pair<Instant, AdoptedProcess*>> oldest_first;
  for (AdoptedProcess* process : processes_) {
    const std::optional<Instant> oldest = process->OldestAccess();
    if (oldest && *oldest <= order.used_before) oldest_first.emplace_back(*oldest, process);
  }
  std::ranges::sort(oldest_first);
  Frames given;
  for (const auto& [oldest, process] : oldest_first) {
    if (given >= order.frames) break;
    given += process->PageOut(order.frames - given, order.used_before);
  }
  return given;
}

JobDirectives KernelJob::directives() const {
  const MutexLock lock(mutex_);
  return directives_;
}

JobStats KernelJob::Stats() const {
  const MutexLock lock(mutex_);
  return stats_;
}

std::vector<ProcessStats> KernelJob::Processes() const {
  const MutexLock lock(mutex_);
  return process_stats_;
}

JobReclaimInfo KernelJob::ReclaimInfo() const {
  const Instant now = clock_.Now();
  const MutexLock lock(mutex_);
  const bool passed_over = order_ ? now - order_->given_at >= kOrderTimeout : now < retry_after_;
  return {.oldest_access = passed_over ? std::nullopt : stats_.oldest_access,
          .own_penalty = stats_.own_penalty,
          .trusted = trusted_,
          .busy = order_.has_value(),
          .kernel_paged = true,
          .page_ins = stats_.counters.page_ins};
}

void KernelJob::SetDirectives(const JobDirectives& directives) {
  const MutexLock lock(mutex_);
  directives_ = directives;
}

void KernelJob::Reclaim(Frames frames, Instant used_before) {
  broker_.StartLaundry(PoolKind::kVm, frames);
  {
    const MutexLock lock(mutex_);
    order_ = {frames, used_before, clock_.Now()};
  }
  wake_();
}

}  // namespace truce
