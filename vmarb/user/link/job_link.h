// The daemon's end of the connection to one job's pager, and that job's entry in the ledger.

#pragma once

#include <sys/types.h>

#include <optional>
#include <vector>

#include "base/clock.h"
#include "base/fd.h"
#include "base/mutex.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/jobs/pager_coverage.h"
#include "vmarb/jobs/vm_job.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

// Never waits for the pager. Thread-safe, except that one thread makes all the calls of
// Receive, LogHolding and flooding.
class JobLink final : public VmJob {
 public:
  // A reclaim order that takes longer is written off, and the job gets no more until it answers.
  static constexpr Duration kOrderDeadline = std::chrono::seconds(2);
  // If a pager sends more reports in one second, we stop reading them for the rest of that second.
  static constexpr int kMostReportsASecond = 4000;

  // `trusted` is for the daemon's own user and root. Others' claims are checked against /proc.
  // `userfault_device`, unless negative, goes to the pager with the first directives.
  JobLink(FrameBroker& broker, const Clock& clock, Fd connection, uid_t user, bool trusted,
          int userfault_device = -1);
  // Hands the job's frames back to the ledger.
  ~JobLink() override;
  JobLink(const JobLink&) = delete;
  JobLink& operator=(const JobLink&) = delete;

  // Takes in one report, if there is one. False if the job has ended or broken the protocol.
  bool Receive();
  void CheckDeadline();
  // Says in the log that load control holds the job back, if it does; once a minute at most.
  void LogHolding();
  bool flooding() const;
  void AddCoverage(PagerCoverage& coverage) const;

  int fd() const { return connection_.get(); }
  uid_t user() const { return user_; }

  JobStats Stats() const override;
  std::vector<ProcessStats> Processes() const override;
  JobReclaimInfo ReclaimInfo() const override;
  void SetDirectives(const JobDirectives& directives) override;
  void Reclaim(Frames frames, Instant used_before) override;

 private:
  bool busy() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) { return ordered_ > Frames(0); }
  DaemonMessage Message(DaemonMessage::Kind kind) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // False if the report claims to have done an order that was never given.
  bool Accept(JobReport report) ABSL_LOCKS_EXCLUDED(mutex_);
  void CloseOrder() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  FrameBroker& broker_;
  const Clock& clock_;
  const Fd connection_;
  const uid_t user_;
  const bool trusted_;
  const int userfault_device_;

  Instant second_began_;
  int reports_this_second_ = 0;
  Instant next_holding_message_;

  mutable Mutex mutex_;
  std::optional<JobDirectives> directives_ ABSL_GUARDED_BY(mutex_);
  JobReport report_ ABSL_GUARDED_BY(mutex_);
  int64_t orders_sent_ ABSL_GUARDED_BY(mutex_) = 0;
  Frames ordered_ ABSL_GUARDED_BY(mutex_);
  Instant order_deadline_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
