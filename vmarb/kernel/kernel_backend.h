// The back end that pages through the kernel. It works on any process, running or new, and puts
// nothing inside it: it reads /proc, and advises the kernel with process_madvise.
//
// One thread tracks all adopted processes. It sleeps while there is no rule.
//
// Lock order: rules_mutex_, the pool's, a job's, wake_mutex_.

#pragma once

#include <functional>
#include <map>
#include <memory>
#include <set>
#include <span>
#include <string>
#include <thread>
#include <vector>

#include "base/clock.h"
#include "base/mutex.h"
#include "base/status.h"
#include "vmarb/jobs/pager_coverage.h"
#include "vmarb/jobs/vm_pool.h"
#include "vmarb/kernel/adopted_process.h"
#include "vmarb/kernel/cpu_allowance.h"
#include "vmarb/kernel/kernel_job.h"
#include "vmarb/kernel/membership.h"

namespace truce {

// Thread-safe.
class KernelBackend {
 public:
  // `broker` and `pool` outlive it. Adopted programs keep running unharmed after it is destroyed.
  KernelBackend(FrameBroker& broker, VmPool& pool, std::function<PagerCoverage()> coverage);
  ~KernelBackend();

  // Why adopted processes can only be counted, and how to fix that; or OK.
  absl::Status CheckCanPage() const;

  // Adds all of `rules` or none. Returns how many processes they cover at present.
  absl::StatusOr<size_t> Adopt(std::span<const ActiveRule> rules);
  // Adds the rule of a `truce run`, without waiting for a scan of the processes.
  absl::Status StartJob(const ActiveRule& rule);
  // See Membership::Release.
  absl::Status Release(std::span<const AdoptionRule> targets, std::optional<uid_t> confined_to);
  // Replaces the rules of the config file.
  void Configure(std::span<const AdoptionRule> rules);

  std::vector<ActiveRule> Rules() const;

 private:
  void Loop();
  // Sleeps until `deadline`, a reclaim request or a change of the rules. False if the thread is to
  // end.
  bool Sleep(Instant deadline);
  void Wake();
  // Tells the thread of new rules, and gives it a moment to count their processes.
  void AwaitRecount();

  // Brings everything up to date. Returns how long the next tick can wait.
  Duration Tick(Instant now);
  Duration ShortestUsefulTick() const;
  void FollowMembership();
  void FollowMembers(const std::vector<Member>& members, const std::map<RuleId, ActiveRule>& rules);
  void InvalidateSharing(const Member& member);
  // Does the work that walks page tables, until the CPU allowance is used up.
  void MeasureAndAge();
  void CheckSwap(Instant now);

  FrameBroker& broker_;
  VmPool& pool_;
  const Clock& clock_ = SystemClock();
  const std::function<PagerCoverage()> coverage_;
  const absl::Status support_;

  mutable Mutex rules_mutex_;
  Membership membership_ ABSL_GUARDED_BY(rules_mutex_){clock_};
  bool membership_changed_ ABSL_GUARDED_BY(rules_mutex_) = false;

  Mutex wake_mutex_;
  CondVar wake_;
  CondVar recounted_;
  bool woken_ ABSL_GUARDED_BY(wake_mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(wake_mutex_) = false;
  int64_t recounts_asked_ ABSL_GUARDED_BY(wake_mutex_) = 0;
  int64_t recounts_done_ ABSL_GUARDED_BY(wake_mutex_) = 0;

  // Only the thread uses these.
  std::map<pid_t, std::unique_ptr<AdoptedProcess>> processes_;
  std::map<RuleId, std::unique_ptr<KernelJob>> jobs_;
  std::set<RuleId> unpublished_;  // The jobs whose figures have changed.
  std::string obstacle_;
  Instant swap_checked_;
  Instant ticked_;
  Duration cost_of_tick_{};
  CpuAllowance allowance_;
  pid_t next_to_measure_ = 0;

  std::thread thread_;
};

}  // namespace truce
