#include "tools/sim/replayed_jobs.h"

#include <algorithm>

namespace truce::sim {

void ReplayedJobs::Apply(const RecordedJob& report) {
  const Instant oldest = report.oldest_access ? start_ + *report.oldest_access : Instant::min();
  const auto [place, is_new] = jobs_.try_emplace(report.id, Job{report});
  Job& job = place->second;
  if (is_new) {
    job.last_use = report.oldest_access ? oldest : clock_.Now();
    SetResident(job, report.resident);
    return;
  }

  const RecordedJob before = std::exchange(job.report, report);
  const Frames size = report.resident + report.swapped;
  // New memory is filled with zeros, and costs no page-in.
  const Frames growth = std::max(size - before.resident - before.swapped, Frames(0));
  SetResident(job, std::min(job.resident + growth, size));

  const Frames paged_in = report.page_ins - before.page_ins;
  const Instant last_use = paged_in > Frames(0) ? clock_.Now() : oldest;
  if (last_use <= job.last_use) return;
  job.last_use = last_use;
  const Frames used = std::clamp(before.resident + paged_in, report.resident, size);
  counts_.references += used;
  if (used <= job.resident) return;
  counts_.page_ins += used - job.resident;
  SetResident(job, used);
}

void ReplayedJobs::Apply(const RecordedExit& exit) {
  auto job = jobs_.extract(exit.id);
  if (!job.empty()) SetResident(job.mapped(), Frames(0));
}

std::optional<Instant> ReplayedJobs::OldestAccess() {
  const Job* job = Weakest();
  return job != nullptr ? std::optional(job->last_use) : std::nullopt;
}

Duration ReplayedJobs::PenaltyOfOldest(Duration standard) {
  const Job* job = Weakest();
  return job != nullptr ? job->report.penalty.value_or(standard) : standard;
}

ReclaimResult ReplayedJobs::Reclaim(const ReclaimRequest& request) {
  Job* job = Weakest();
  if (job == nullptr) return {};
  const Frames frames = std::min(request.wanted, job->resident);
  SetResident(*job, job->resident - frames);
  counts_.page_outs += frames;
  return {.freed = frames};
}

void ReplayedJobs::SetResident(Job& job, Frames resident) {
  const Frames before = std::exchange(job.resident, resident);
  if (resident > before) broker_.Charge(PoolKind::kVm, resident - before);
  if (resident < before) broker_.Release(PoolKind::kVm, before - resident);
}

ReplayedJobs::Job* ReplayedJobs::Weakest() {
  const Duration standard = broker_.settings().penalty;
  const auto claim = [&](const Job& job) {
    return std::pair(After(job.last_use, job.report.penalty.value_or(standard)), job.last_use);
  };
  Job* weakest = nullptr;
  for (auto& [id, job] : jobs_) {
    if (job.resident == Frames(0)) continue;
    if (weakest == nullptr || claim(job) < claim(*weakest)) weakest = &job;
  }
  return weakest;
}

}  // namespace truce::sim
