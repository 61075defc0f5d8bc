// The back end that pages by userfaultfd, as the daemon sees it: one connection to the pager of
// each job. The pagers do the work: see vmarb/user/pager.

#pragma once

#include <sys/socket.h>

#include <list>
#include <thread>

#include "base/clock.h"
#include "base/fd.h"
#include "base/mutex.h"
#include "base/status.h"
#include "vmarb/jobs/pager_coverage.h"
#include "vmarb/jobs/vm_pool.h"
#include "vmarb/user/link/job_link.h"

namespace truce {

// Thread-safe. It reads the pagers' reports on a thread of its own.
//
// Lock order: this object's, the pool's, a job's.
class UserBackend {
 public:
  static constexpr size_t kMostJobsAUser = 256;  // For users other than the daemon's and root.

  // The arguments must outlive this object. Jobs keep running after it is gone, without a budget.
  UserBackend(FrameBroker& broker, VmPool& pool, const Clock& clock = SystemClock());
  ~UserBackend();

  // Whether `user` can start a job now; if not, why not.
  absl::Status CanStartJob(uid_t user) const;
  // Takes over the connection of a `truce run`, which hands its end to the job's pager.
  void StartJob(Fd connection, const ucred& peer);

  PagerCoverage Coverage() const;

 private:
  void Listen();
  void Drop(JobLink& job);
  void WakeListener() const;

  FrameBroker& broker_;
  VmPool& pool_;
  const Clock& clock_;
  const absl::Status support_;
  const Fd userfault_device_;
  const Fd wakeup_;

  mutable Mutex mutex_;
  // Only the listener removes jobs, so it may use them without the lock.
  std::list<JobLink> jobs_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;

  std::thread listener_;
};

}  // namespace truce
