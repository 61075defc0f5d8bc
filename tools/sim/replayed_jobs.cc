#include "tools/sim/replayed_jobs.h"

#include <algorithm>
#include <utility>

namespace truce::sim {

ReplayedJobs::~ReplayedJobs() {
  for (auto& [id, job] : jobs_) pool_.Remove(job);
}

void ReplayedJobs::Apply(const RecordedJob& report) {
  const auto [place, is_new] = jobs_.try_emplace(report.id, *this, report);
  if (is_new) {
    pool_.Add(place->second);
  } else {
    place->second.Update(report);
  }
}

void ReplayedJobs::Apply(const RecordedExit& exit) {
  auto job = jobs_.extract(exit.id);
  if (!job.empty()) pool_.Remove(job.mapped());
}

ReplayedJobs::Job::Job(ReplayedJobs& backend, const RecordedJob& first_report)
    : backend_(backend),
      report_(first_report),
      last_use_(report_.oldest_access ? backend.start_ + *report_.oldest_access
                                      : backend.clock_.Now()) {
  SetResident(report_.resident);
}

void ReplayedJobs::Job::Update(const RecordedJob& report) {
  const RecordedJob before = std::exchange(report_, report);
  const Frames size = report.resident + report.swapped;
  // New memory is filled with zeros, and costs no page-in.
  const Frames growth = std::max(size - before.resident - before.swapped, Frames(0));
  SetResident(std::min(resident_ + growth, size));

  const Frames paged_in = report.page_ins - before.page_ins;
  const Instant oldest =
      report.oldest_access ? backend_.start_ + *report.oldest_access : Instant::min();
  const Instant last_use = paged_in > Frames(0) ? backend_.clock_.Now() : oldest;
  if (last_use <= last_use_) return;
  last_use_ = last_use;
  const Frames used = std::clamp(before.resident + paged_in, report.resident, size);
  backend_.counts_.references += used;
  if (used <= resident_) return;
  backend_.counts_.page_ins += used - resident_;
  SetResident(used);
}

JobReclaimInfo ReplayedJobs::Job::ReclaimInfo() const {
  return {.oldest_access = resident_ > Frames(0) ? std::optional(last_use_) : std::nullopt,
          .own_penalty = report_.penalty};
}

void ReplayedJobs::Job::Reclaim(Frames frames, Instant /*used_before*/) {
  const Frames given = std::min(frames, resident_);
  SetResident(resident_ - given);
  backend_.broker_.RecordReclaimed(PoolKind::kVm, given);
  backend_.counts_.page_outs += given;
}

void ReplayedJobs::Job::SetResident(Frames resident) {
  const Frames before = std::exchange(resident_, resident);
  if (resident > before) backend_.broker_.Charge(PoolKind::kVm, resident - before);
  if (resident < before) backend_.broker_.Release(PoolKind::kVm, before - resident);
}

}  // namespace truce::sim
