// Fills a History, by reading the daemon's status and the kernel's counters every few seconds.

#pragma once

#include <functional>
#include <optional>
#include <thread>

#include "base/mutex.h"
#include "daemon/control/status.h"
#include "daemon/history/history.h"

namespace truce {

// The counters at one moment.
struct Reading {
  Instant time;
  double wall_time = 0;
  DaemonStatus status;
  int64_t read_bytes = 0;
  int64_t written_bytes = 0;
  int64_t major_faults = 0;
  double stall_seconds = 0;
  std::string stall_scope;  // As in HistoryReply.
};

// What happened from one reading to the next.
Period PeriodBetween(const Reading& before, const Reading& after);

// Thread-safe.
class HistoryRecorder {
 public:
  // Calls `status` from a thread of its own, and from Reply.
  explicit HistoryRecorder(std::function<DaemonStatus()> status);
  ~HistoryRecorder();

  // The whole history up to now, without the mountpoints. With `only_user`, it names no other
  // user's programs.
  HistoryReply Reply(std::optional<uid_t> only_user) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  Reading Read() const;
  void Loop() ABSL_LOCKS_EXCLUDED(mutex_);

  const std::function<DaemonStatus()> status_;
  Mutex mutex_;
  CondVar stop_;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  Reading last_ ABSL_GUARDED_BY(mutex_);
  History history_ ABSL_GUARDED_BY(mutex_);
  std::jthread thread_;
};

}  // namespace truce
