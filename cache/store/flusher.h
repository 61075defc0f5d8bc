// Write-back for one store: when its dirty files are flushed, and when its writers must wait.
//
// Data written through a shared mapping needs its own rule. The kernel sends it to us once and then
// drops its pages, so we can never refuse it. We limit it at its source instead: page faults wait
// while the store is slow, and fail with SIGBUS while the store refuses too much.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <sys/types.h>

#include <map>
#include <optional>
#include <thread>
#include <vector>

#include "base/mutex.h"
#include "base/result.h"
#include "cache/store/dirty_limits.h"
#include "cache/store/drain_rate.h"

namespace truce {

// A file's dirty data.
struct DirtyReport {
  Frames dirty;
  Errno error;                // Of the last write-back, if that failed.
  pid_t writer = 0;           // Who wrote to the file last.
  bool from_mapping = false;  // Some of it came from a shared mapping.
};

// Thread-safe, with a leaf lock.
class Flusher {
 public:
  // A file that can be dirty.
  class Client {
   public:
    // Called on one of the flusher's threads, one call at a time, with no lock held. The client
    // reports again if anything stays dirty.
    virtual void Flush() = 0;

   protected:
    ~Client() = default;
  };

  Flusher();
  // No client may be left.
  ~Flusher();

  StoreLoad load() ABSL_LOCKS_EXCLUDED(mutex_);
  void SetLimits(const DirtyLimits& limits) ABSL_LOCKS_EXCLUDED(mutex_);
  Frames batch_limit() const ABSL_LOCKS_EXCLUDED(mutex_);
  Frames dirty() const ABSL_LOCKS_EXCLUDED(mutex_);

  // Waits until `writer` may dirty more. A writer with more dirty data is throttled sooner, so that
  // a small save can overtake a bulk copy.
  void AwaitRoomToWrite(pid_t writer) ABSL_LOCKS_EXCLUDED(mutex_);
  // The store's error, if it has refused so much that no more writes may be accepted.
  Errno Refusal() const ABSL_LOCKS_EXCLUDED(mutex_);
  // AwaitRoomToWrite and Refusal in one, for a read of pages that a shared mapping of `client`
  // could go on to dirty.
  Errno AwaitRoomToFault(Client& client) ABSL_LOCKS_EXCLUDED(mutex_);

  // Records the state of `client`, and has it flushed at `due` on the system clock, unless it is
  // scheduled earlier. With kNever, the schedule stays as it is.
  void Report(Client& client, const DirtyReport& report, Instant due) ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits until `client`, which has reported that it is clean, is not running.
  void AwaitIdle(Client& client) ABSL_LOCKS_EXCLUDED(mutex_);
  // Memory is short: flushes what is dirty now without waiting for its time.
  void Hurry() ABSL_LOCKS_EXCLUDED(mutex_);

  // Call these around each write to the store, to measure its speed.
  void BeginSave() ABSL_LOCKS_EXCLUDED(mutex_);
  void EndSave(Bytes saved) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  using Schedule = std::multimap<Instant, Client*>;
  struct ClientState {
    DirtyReport report;
    std::optional<Schedule::iterator> scheduled;
    bool running = false;
  };
  struct Totals {
    Frames pending;
    Frames refused;
  };

  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits for a client to flush, and marks it as running. Null when it is time to stop.
  Client* Next() ABSL_LOCKS_EXCLUDED(mutex_);
  // Adds a report to the totals, or with a `sign` of -1, takes it out.
  void Count(const DirtyReport& report, int sign) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Reschedule(Client& client, ClientState& state, Instant due)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Unschedule(ClientState& state) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void EraseIfIdle(Client& client) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void UpdateOverThreshold() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool MustWait(pid_t writer) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool FaultMustWait(Client& client) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  mutable Mutex mutex_;
  CondVar work_;
  CondVar progress_;
  // The clients that are dirty or running.
  absl::flat_hash_map<Client*, ClientState> clients_ ABSL_GUARDED_BY(mutex_);
  Schedule schedule_ ABSL_GUARDED_BY(mutex_);
  DirtyLimits limits_ ABSL_GUARDED_BY(mutex_);
  DrainRate drain_rate_ ABSL_GUARDED_BY(mutex_);
  Totals all_ ABSL_GUARDED_BY(mutex_);
  Totals from_mappings_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<pid_t, Frames> pending_by_writer_ ABSL_GUARDED_BY(mutex_);
  Errno last_error_ ABSL_GUARDED_BY(mutex_);
  Instant hurry_until_ ABSL_GUARDED_BY(mutex_);
  // So much is pending that files are flushed before their time.
  bool over_threshold_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_;
};

}  // namespace truce
