// The VM pool: the jobs of all back ends, as the arbiter sees them.
//
// Replacement has two levels. This pool picks the job whose oldest page is the oldest once
// penalties are added, and that job picks the pages. No page of any program ever passes through the
// daemon.

#pragma once

#include <list>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/mutex.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pool.h"
#include "vmarb/jobs/load_control.h"
#include "vmarb/jobs/vm_job.h"

namespace truce {

struct VmStats {
  Bytes resident;    // Programs, their inactive pages, the compressed tier and the pagers.
  Bytes compressed;  // The RAM that the compressed tier takes.
  Bytes swapped;     // Paged out, to that tier or to disk, at its full size.
  PagingCounters counters;
  std::string swap_error;  // Why some job cannot page out now, or empty.
  std::vector<ProcessStats> processes;
  std::vector<JobStats> jobs;
};

// Thread-safe. It has no thread of its own and makes no system calls.
class VmPool final : public Pool {
 public:
  // Both outlive the pool.
  explicit VmPool(FrameBroker& broker, const Clock& clock = SystemClock())
      : broker_(broker), clock_(clock) {}

  // The back end owns the job, and removes it before destroying it.
  void Add(VmJob& job);
  void Remove(VmJob& job);
  // Runs load control, and tells the jobs of any change in their directives. A back end calls this
  // whenever its jobs' figures change, and at least every few seconds while it has any.
  void Update();

  VmStats Stats() const;

  std::optional<Instant> OldestAccess() override;
  Duration PenaltyOfOldest(Duration standard) override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;

 private:
  struct Member {
    VmJob* job;
    JobLoad load;
    int64_t page_ins_before_period = 0;
    std::optional<JobDirectives> directives;  // As last passed to SetDirectives.
  };
  struct Candidate {
    VmJob* job;
    JobReclaimInfo claim;
  };

  // The job to reclaim from next, if any has a page to give. Jobs that are held back come first,
  // and then the job with the earliest oldest access plus penalty.
  std::optional<Candidate> NextVictimJob(bool include_kernel_paged) const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void EndLoadPeriod(Instant now) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void PublishDirectives() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  FrameBroker& broker_;
  const Clock& clock_;

  mutable Mutex mutex_;
  std::list<Member> members_ ABSL_GUARDED_BY(mutex_);
  PagingCounters of_ended_jobs_ ABSL_GUARDED_BY(mutex_);
  std::optional<Instant> last_shortage_ ABSL_GUARDED_BY(mutex_);
  Instant period_began_ ABSL_GUARDED_BY(mutex_);
  // In this period, programs were paged out to make room for other programs.
  bool overcommitted_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace truce
