// What the daemon and a job's pager say to each other. The daemon does not trust the pager.
//
// Times are nanoseconds on the monotonic clock, and amounts are frames.

#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "vmarb/jobs/paging_counters.h"
#include "vmarb/user/protocol/obstacle.h"

namespace truce {

// A job that outlives its daemon never connects to a newer one. So this version number guards only
// against a `truce run` that is newer than the running daemon.
inline constexpr uint32_t kJobProtocol = 2;
inline constexpr int64_t kNoTime = -1;

struct DaemonMessage {
  enum class Kind : uint32_t {
    kWelcome,  // First, once. Comes with /dev/userfaultfd if the daemon can open it.
    kTerms,    // The terms below have changed.
    kOrder,    // Give up `frames` that were last used before `used_before`. One at a time.
  };

  uint32_t protocol = kJobProtocol;
  Kind kind = Kind::kTerms;
  int64_t frames = 0;
  int64_t used_before = 0;

  // The terms, valid in every message.
  int64_t penalty = 0;
  int64_t budget = 0;
  bool short_of_memory = false;  // Pageout has run lately: it is worth learning what is idle.
  bool over_budget = false;      // Programs are over the budget: let them grow only slowly.
  bool held_back = false;        // Load control: serve no page-ins for now.
  bool ample = false;            // So much is free that growth need not be reported at once.
  std::array<bool, 4> padding{};
};

struct ProcessUsage {
  int64_t pid = 0;
  int64_t resident = 0;
  int64_t swapped = 0;
  std::array<char, 16> command{};

  bool operator==(const ProcessUsage&) const = default;
};

// A process of the job that the pager knows it cannot page. It is not counted in JobUsage.
struct UnservedProcess {
  int32_t pid = 0;
  PagingObstacle obstacle = PagingObstacle::kNone;

  bool operator==(const UnservedProcess&) const = default;
};

// The head of a report. A report that comes with a userfaultfd asks the daemon to enable it.
struct JobUsage {
  uint32_t protocol = kJobProtocol;
  int32_t swap_error = 0;  // The errno that stops page-outs now, or 0.
  int64_t pager_pid = 0;
  int64_t resident = 0;    // All that the job keeps in RAM, its pager included.
  int64_t compressed = 0;  // The part of that which is the compressed tier.
  int64_t swapped = 0;
  int64_t oldest_access = kNoTime;
  int64_t own_penalty = kNoTime;
  int64_t orders_done = 0;
  int64_t given = 0;  // For the last order done.
  PagingCounters counters;

  bool operator==(const JobUsage&) const = default;
};

struct JobReport {
  static constexpr size_t kMostProcesses = 1024;
  static constexpr size_t kLargest =
      sizeof(JobUsage) + sizeof(uint64_t) +
      kMostProcesses * (sizeof(ProcessUsage) + sizeof(UnservedProcess));

  // Empty unless `packet` is a report with every number in its range.
  static std::optional<JobReport> Decode(std::span<const std::byte> packet);
  // Cuts each list to kMostProcesses.
  std::vector<std::byte> Encode() const;

  JobUsage usage;
  // The processes that the pager serves, and counts in `usage`. A report is sent whenever either
  // list changes. A process that never loaded the agent is on neither.
  std::vector<ProcessUsage> processes;
  std::vector<UnservedProcess> unserved;
};

}  // namespace truce
