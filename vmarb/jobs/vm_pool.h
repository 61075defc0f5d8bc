// The VM pool, as the daemon sees it: the jobs that `truce run` has started.
//
// Replacement has two levels. This pool picks the job with the oldest page, and that job's pager
// (vmarb/user/pager) picks the pages. No page of any program ever passes through the daemon.

#pragma once

#include <sys/socket.h>

#include <list>
#include <string>
#include <thread>
#include <vector>

#include "base/clock.h"
#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pool.h"
#include "vmarb/user/link/job_link.h"

namespace truce {

struct ProcessStats {
  pid_t pid = 0;
  uid_t user = 0;       // Who started its job.
  std::string command;  // As the process names itself: any bytes.
  Bytes resident;
  Bytes swapped;
  bool held_back = false;  // By load control.
};

struct VmStats {
  Bytes resident;    // Programs, their inactive pages, the compressed tier and the pagers.
  Bytes compressed;  // The RAM that the compressed tier takes.
  Bytes swapped;     // Paged out, to that tier or to disk, at its full size.
  PagingCounters counters;
  std::string swap_error;  // Why some job cannot page out now, or empty.
  std::vector<ProcessStats> processes;
  std::vector<JobUsage> jobs;
};

// Thread-safe. It hears the pagers on a thread of its own.
class VmPool final : public Pool {
 public:
  static constexpr size_t kMostJobsAUser = 256;  // For users other than the daemon's and root.

  // Both outlive the pool. Jobs outlive it too, without a budget.
  explicit VmPool(FrameBroker& broker, const Clock& clock = SystemClock());
  ~VmPool() override;

  // Whether `user` can start a job now; if not, why not.
  absl::Status CanAdopt(uid_t user) const;
  // Takes over the connection of a `truce run`, which hands its end to the job's pager.
  void Adopt(Fd connection, const ucred& peer);

  VmStats Stats() const;

  std::optional<Instant> OldestAccess() override;
  Duration PenaltyOfOldest(Duration standard) override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;

 private:
  void Listen();
  void Hear(int fd) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void KeepTime() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Tells every job the terms if they have changed, or if `again`.
  void Publish(bool again) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // The job with the weakest claim to its oldest page, or null.
  JobLink* Weakest() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void WakeListener() const;

  FrameBroker& broker_;
  const Clock& clock_;
  const absl::Status support_;
  const Fd userfault_device_;
  const Fd wakeup_;

  mutable Mutex mutex_;
  std::list<JobLink> jobs_ ABSL_GUARDED_BY(mutex_);
  PagingCounters of_ended_jobs_ ABSL_GUARDED_BY(mutex_);
  PoolTerms terms_ ABSL_GUARDED_BY(mutex_);
  Instant last_shortage_ ABSL_GUARDED_BY(mutex_);
  Instant period_began_ ABSL_GUARDED_BY(mutex_);
  bool overcommitted_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;

  std::thread listener_;
};

}  // namespace truce
