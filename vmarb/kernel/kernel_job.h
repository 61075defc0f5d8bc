// The processes of one adoption rule, as a job of the VM pool.
//
// The pool's threads see only figures that the back end's thread has published, and leave reclaim
// requests (orders) for that thread. So pageout never waits for /proc or for swap.

#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/mutex.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/jobs/vm_job.h"
#include "vmarb/kernel/adopted_process.h"

namespace truce {

class KernelJob final : public VmJob {
 public:
  // `wake` makes the back end's thread call Serve soon.
  KernelJob(RuleId id, const ActiveRule& rule, FrameBroker& broker, const Clock& clock,
            std::function<void()> wake);
  // Hands the job's frames back to the ledger.
  ~KernelJob() override;

  // Only the back end's thread calls these.

  // The processes must stay alive until the next SetProcesses, or until the job is destroyed.
  void SetProcesses(std::vector<AdoptedProcess*> processes) { processes_ = std::move(processes); }
  // Brings the ledger and the pool's view up to date. `obstacle` says why no process can be paged.
  void Publish(const std::string& obstacle);
  // Carries out the pool's order, if there is one.
  void Serve(const std::string& obstacle);
  JobDirectives directives() const;

  JobStats Stats() const override;
  std::vector<ProcessStats> Processes() const override;
  JobReclaimInfo ReclaimInfo() const override;
  void SetDirectives(const JobDirectives& directives) override;
  void Reclaim(Frames frames, Instant used_before) override;

 private:
  struct Order {
    Frames frames;
    Instant used_before;
    Instant given_at;
  };

  Frames PageOut(const Order& order);

  const RuleId id_;
  const bool trusted_;
  FrameBroker& broker_;
  const Clock& clock_;
  const std::function<void()> wake_;
  std::vector<AdoptedProcess*> processes_;

  mutable Mutex mutex_;
  JobStats stats_ ABSL_GUARDED_BY(mutex_);
  std::vector<ProcessStats> process_stats_ ABSL_GUARDED_BY(mutex_);
  JobDirectives directives_ ABSL_GUARDED_BY(mutex_);
  std::optional<Order> order_ ABSL_GUARDED_BY(mutex_);
  Instant retry_after_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
