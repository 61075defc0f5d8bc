// The daemon's end of the connection to one job's pager, and that job's entry in the ledger.

#pragma once

#include <sys/types.h>

#include <optional>

#include "base/fd.h"
#include "base/units.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/jobs/load_control.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

// What holds for all jobs at the moment.
struct PoolTerms {
  Duration penalty{};
  Frames budget;
  bool short_of_memory = false;
  bool overdrawn = false;
  bool ample = false;

  bool operator==(const PoolTerms&) const = default;
};

// Never waits for the pager. Has no lock of its own.
class JobLink {
 public:
  // An order that takes longer is written off, and the job is left alone until it answers.
  static constexpr Duration kOrderDeadline = std::chrono::seconds(2);
  // A pager that sends more in a second is not heard for the rest of it.
  static constexpr int kMostReportsASecond = 4000;

  // `trusted` is for the daemon's own user and root. Others' claims are checked against /proc.
  JobLink(FrameBroker& broker, Fd connection, uid_t user, bool trusted, Instant now);
  // Hands the job's frames back to the ledger.
  ~JobLink();
  JobLink(const JobLink&) = delete;
  JobLink& operator=(const JobLink&) = delete;

  void Welcome(const PoolTerms& terms, const Fd& userfault_device);
  void SendTerms(const PoolTerms& terms);
  // Requires !busy(). The frames count as laundry until the pager answers.
  void Order(const PoolTerms& terms, Frames frames, Instant used_before, Instant now);

  // Takes in one report, if there is one. False if the job has ended or broken the protocol.
  bool Receive(Instant now);
  void CheckDeadline(Instant now);

  int fd() const { return connection_.get(); }
  uid_t user() const { return user_; }
  bool busy() const { return ordered_ > Frames(0); }
  bool flooding(Instant now) const;
  // Empty while it has nothing to give, or does not answer.
  std::optional<Instant> oldest_access() const;
  Duration Penalty(Duration standard) const;
  const JobReport& report() const { return report_; }

  // Its place in load control, brought up to date. Call once a period.
  JobLoad& EndLoadPeriod(Duration standard_penalty);
  bool held_back() const { return load_.held_back; }

 private:
  DaemonMessage Message(DaemonMessage::Kind kind, const PoolTerms& terms) const;
  void Accept(JobReport report, Instant now);
  void CloseOrder();

  FrameBroker& broker_;
  Fd connection_;
  uid_t user_;
  bool trusted_;

  JobReport report_;
  int64_t orders_sent_ = 0;
  Frames ordered_;
  Instant order_deadline_;

  Instant second_began_;
  int reports_this_second_ = 0;

  JobLoad load_;
  int64_t page_ins_before_period_ = 0;
};

}  // namespace truce
