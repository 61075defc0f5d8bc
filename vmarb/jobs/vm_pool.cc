#include "vmarb/jobs/vm_pool.h"

#include <algorithm>
#include <tuple>
#include <utility>

namespace truce {
namespace {

// How long after pageout last ran memory still counts as short.
constexpr Duration kShortageLingers = std::chrono::seconds(2);
constexpr Frames kAmple = ToFrames(GiB(1));

// Whether free memory would stay below reserved_really even if the cache shrank to its floor.
bool Overdrawn(const Ledger& ledger) {
  const Thresholds& levels = ledger.thresholds();
  const Frames from_cache =
      ledger.fixed_cache()
          ? Frames(0)
          : std::max(ledger.account(PoolKind::kFile).resident - levels.cache_floor, Frames(0));
  return ledger.FreeFor(PoolKind::kVm) + from_cache < levels.reserved_really;
}

}  // namespace

void VmPool::Add(VmJob& job) {
  const MutexLock lock(mutex_);
  members_.push_back({.job = &job, .load = {.since = clock_.Now()}});
  PublishDirectives();
}

void VmPool::Remove(VmJob& job) {
  const MutexLock lock(mutex_);
  of_ended_jobs_ += job.Stats().counters;
  members_.remove_if([&](const Member& member) { return member.job == &job; });
}

void VmPool::Update() {
  const MutexLock lock(mutex_);
  if (const Instant now = clock_.Now(); now - period_began_ >= kLoadPeriod) EndLoadPeriod(now);
  PublishDirectives();
}

VmStats VmPool::Stats() const {
  const Duration standard = broker_.settings().penalty;
  const MutexLock lock(mutex_);
  VmStats stats = {.counters = of_ended_jobs_};
  for (const Member& member : members_) {
    const JobStats& job = stats.jobs.emplace_back(member.job->Stats());
    stats.resident += ToBytes(job.resident);
    stats.compressed += ToBytes(job.compressed);
    stats.swapped += ToBytes(job.swapped);
    stats.counters += job.counters;
    if (!job.swap_error.empty()) stats.swap_error = job.swap_error;
    const Duration penalty = member.job->ReclaimInfo().Penalty(standard);
    for (ProcessStats& process : member.job->Processes()) {
      process.penalty = penalty;
      process.held_back = member.load.held_back;
      stats.processes.push_back(std::move(process));
    }
  }
  return stats;
}

std::optional<Instant> VmPool::OldestAccess() {
  const MutexLock lock(mutex_);
  const std::optional<Candidate> weakest = NextVictimJob(/*include_kernel_paged=*/true);
  return weakest ? weakest->claim.oldest_access : std::nullopt;
}

Duration VmPool::PenaltyOfOldest(Duration standard) {
  const MutexLock lock(mutex_);
  const std::optional<Candidate> weakest = NextVictimJob(/*include_kernel_paged=*/true);
  return weakest ? weakest->claim.Penalty(standard) : standard;
}

ReclaimResult VmPool::Reclaim(const ReclaimRequest& request) {
  const bool for_other_programs = request.other_pool_oldest == kNever;
  // When the host itself is full, the kernel chooses among the pages that it can swap, and it sees
  // more of them than we do.
  const bool left_to_kernel = for_other_programs && broker_.settings().follows_host();
  const MutexLock lock(mutex_);
  PublishDirectives();
  const std::optional<Candidate> weakest = NextVictimJob(/*include_kernel_paged=*/!left_to_kernel);
  const Frames frames = std::min(request.wanted, request.may_launder);
  // If the chosen job is still busy with an earlier Reclaim, wait for it. Do not take more recently
  // used pages from another job instead.
  if (!weakest || weakest->claim.busy || frames <= Frames(0)) return {};
  overcommitted_ |= for_other_programs;
  weakest->job->Reclaim(frames, request.other_pool_oldest);
  return {.promised = frames};
}

void VmPool::RefillInactive() {
  const MutexLock lock(mutex_);
  last_shortage_ = clock_.Now();
  PublishDirectives();
}

std::optional<VmPool::Candidate> VmPool::NextVictimJob(bool include_kernel_paged) const {
  const Duration standard = broker_.settings().penalty;
  std::optional<Candidate> weakest;
  std::tuple<bool, Instant, Instant> weakest_rank;
  for (const Member& member : members_) {
    const JobReclaimInfo claim = member.job->ReclaimInfo();
    if (!claim.oldest_access || (claim.kernel_paged && !include_kernel_paged)) continue;
    const Instant oldest = *claim.oldest_access;
    const std::tuple rank(!member.load.held_back, After(oldest, claim.Penalty(standard)), oldest);
    if (!weakest || rank < weakest_rank) {
      weakest = {member.job, claim};
      weakest_rank = rank;
    }
  }
  return weakest;
}

void VmPool::EndLoadPeriod(Instant now) {
  period_began_ = now;
  const Duration standard = broker_.settings().penalty;
  std::vector<JobLoad*> loads;
  for (Member& member : members_) {
    const JobReclaimInfo claim = member.job->ReclaimInfo();
    if (claim.kernel_paged) continue;
    member.load.penalty = claim.Penalty(standard);
    member.load.recent_page_ins =
        Frames(claim.page_ins - std::exchange(member.page_ins_before_period, claim.page_ins));
    loads.push_back(&member.load);
  }
  ControlLoad(loads, std::exchange(overcommitted_, false), now);
}

void VmPool::PublishDirectives() {
  if (members_.empty()) return;
  const Ledger ledger = broker_.Snapshot();
  const BudgetSettings settings = broker_.settings();
  JobDirectives directives = {
      .budget = settings.budget,
      .short_of_memory = last_shortage_ && clock_.Now() - *last_shortage_ < kShortageLingers,
      // Slowing programs down helps only while some of them can give way.
      .over_budget = Overdrawn(ledger) && NextVictimJob(!settings.follows_host()),
      .ample = ledger.FreeFor(PoolKind::kVm) >= kAmple,
  };
  for (Member& member : members_) {
    directives.penalty = member.job->ReclaimInfo().Penalty(settings.penalty);
    directives.held_back = member.load.held_back;
    if (std::exchange(member.directives, directives) != directives)
      member.job->SetDirectives(directives);
  }
}

}  // namespace truce
