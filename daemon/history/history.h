// What has happened since a daemon started, for `truce report`. It takes a bounded amount of
// memory: as time goes on, older periods are merged into longer ones.

#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "base/status.h"

namespace truce {

// How much programs waited for memory during an interval.
struct Waiting {
  Waiting& operator+=(const Waiting& other);

  double seconds = 0;
  int64_t major_faults = 0;  // Of all programs of the machine, or of the budget's cgroup.
  int64_t page_ins = 0;      // Of the programs that Truce pages.
  double stall_seconds = 0;  // While some task waited for memory, according to the kernel's PSI.
};

// An amount of memory over some time, in bytes.
struct MemoryLevel {
  double mean = 0;
  int64_t peak = 0;
};

// The processes with one user and command name that had pages swapped out.
struct Lender {
  std::string command;
  uid_t uid = 0;
  int64_t peak_bytes = 0;  // The most that they had paged out at one time.
};

struct Period {
  static constexpr size_t kMostLenders = 10;

  double seconds() const { return busy.seconds + quiet.seconds; }
  // Extends this period by the one that follows it.
  void Append(const Period& next);
  // Sorts the lenders, the largest first, and keeps kMostLenders of them.
  void RankLenders();

  double start = 0;  // In seconds since 1970, as is the end.
  double end = 0;
  // Between the daemon and the stores' disks.
  int64_t read_bytes = 0;
  int64_t written_bytes = 0;
  int64_t hits = 0;
  int64_t misses = 0;
  MemoryLevel programs;  // All of them, whether Truce pages them or not.
  MemoryLevel cache;
  MemoryLevel lent;  // What adopted programs and jobs had paged out.
  MemoryLevel budget;
  Waiting busy;  // While there was significant file I/O. `quiet` covers the rest.
  Waiting quiet;
  double full_seconds = 0;  // While files were busy and the budget was used up.
  std::vector<Lender> lenders;
};

class History {
 public:
  // The most periods that it holds. The newer half of them are as short as they were added.
  static constexpr size_t kMostPeriods = 1024;

  void Add(Period period);
  // The oldest first.
  const std::vector<Period>& periods() const { return periods_; }

 private:
  std::vector<Period> periods_;
};

// The daemon's answer to control::kHistory.
struct HistoryReply {
  std::vector<std::string> mountpoints;
  std::string cgroup;  // Whose memory and faults are counted. Empty for the whole machine.
  int64_t limit_bytes = 0;
  std::string stall_scope;  // "cgroup" or "machine". Empty if the kernel has no PSI.
  std::vector<Period> periods;
};

std::string EncodeHistory(const HistoryReply& reply);
absl::StatusOr<HistoryReply> DecodeHistory(const std::string& text);

}  // namespace truce
