// The pager's end of its connection to the daemon. The job does not depend on it: with the daemon
// gone there are simply no more orders.

#pragma once

#include <optional>

#include "base/fd.h"
#include "base/units.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

class DaemonLink {
 public:
  explicit DaemonLink(Fd socket) : socket_(std::move(socket)) {}

  // -1 once the daemon is gone.
  int fd() const { return socket_.get(); }
  // The last message from the daemon. Each carries the *terms*: penalty, budget and pressure flags.
  const DaemonMessage& terms() const { return terms_; }

  // Takes in one message. True if it is an order. A descriptor that comes with it goes to `device`.
  bool Receive(Fd& device);

  // Sends `report`, unless the daemon knows as much already.
  void Report(const JobReport& report);
  void AskToEnable(int userfault);

 private:
  bool IsNews(const JobReport& report) const;

  Fd socket_;
  DaemonMessage terms_;
  JobReport reported_;
};

}  // namespace truce
