// The interface between the VM pool and a back end.
//
// A job is a set of processes with one penalty. The pool picks the job that has to give way, and
// the job's back end picks the pages and moves them. The back end also charges the broker for what
// its jobs hold.

#pragma once

#include <sys/types.h>
#include <array>

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "base/units.h"
#include "vmarb/jobs/paging_counters.h"

namespace truce {

// Who moves a process's pages.
enum class Backend {
  kUser,     // The job's own pager, through userfaultfd.
  kKernel,   // The kernel, on the daemon's advice.
  kCounted,  // Nobody: its memory is only counted.
};
// As `truce status` and the metrics give them, in the same order.
inline constexpr std::array kBackendNames = {"user", "kernel", "counted"};

struct ProcessStats {
  pid_t pid = 0;
  uid_t user = 0;       // Who owns it, or for the user-level pager, who started its job.
  std::string command;  // As the process names itself: any bytes.
  Bytes resident;
  Bytes swapped;
  Backend backend = Backend::kUser;
  std::string reason;      // Why it does not have the back end that was asked for, or empty.
  Duration penalty{};      // Filled in by the pool, as is the next.
  bool held_back = false;  // By load control.
};

struct JobStats {
  bool operator==(const JobStats&) const = default;

  int64_t id = 0;     // Zero until the job has been measured.
  Frames resident;    // All that the job keeps in RAM.
  Frames compressed;  // The part of that which holds compressed pages.
  Frames swapped;
  std::optional<Instant> oldest_access;
  std::optional<Duration> own_penalty;
  PagingCounters counters;
  std::string swap_error;  // Why it cannot page out now, or empty.
};

// What the pool needs to know to choose among jobs.
struct JobReclaimInfo {
  Duration Penalty(Duration standard) const {
    // Any user may lower a job's penalty. Raising it would take memory from other users, so only a
    // trusted job may do that.
    return !own_penalty ? standard : trusted ? *own_penalty : std::min(*own_penalty, standard);
  }

  // When its longest-unused page was last used. Empty while it has nothing to give.
  std::optional<Instant> oldest_access;
  std::optional<Duration> own_penalty;
  bool trusted = true;  // Root or the daemon's own user set the job up.
  bool busy = false;    // An earlier Reclaim is still in progress.
  // The kernel can swap the job by itself, and its faults cannot be delayed.
  bool kernel_paged = false;
  int64_t page_ins = 0;
};

struct JobDirectives {
  bool operator==(const JobDirectives&) const = default;

  Duration penalty{};  // The job's own, if it has one.
  Frames budget;
  bool short_of_memory = false;  // Pageout ran recently, so idle pages are worth finding.
  bool over_budget = false;      // Programs are over the budget, and should grow only slowly.
  bool ample = false;            // So much is free that growth need not be reported at once.
  bool held_back = false;        // Load control wants no page-ins for now.
};

// The pool calls these with its lock held, from any thread. They must not wait, read /proc or call
// the pool.
class VmJob {
 public:
  virtual ~VmJob() = default;

  virtual JobStats Stats() const = 0;
  virtual std::vector<ProcessStats> Processes() const = 0;
  virtual JobReclaimInfo ReclaimInfo() const = 0;

  // Called when the job joins the pool, and whenever its directives change.
  virtual void SetDirectives(const JobDirectives& directives) = 0;

  // Starts to give up `frames` that were last used before `used_before`. Not called while the job
  // is busy. The job reports them to the broker as laundry, and when done calls
  // FrameBroker::RecordReclaimed with the number that it really freed.
  virtual void Reclaim(Frames frames, Instant used_before) = 0;
};

}  // namespace truce
