// When dirty files are written back, and how much may be dirty: a slow store throttles writers.

#pragma once

#include <map>
#include <optional>
#include <thread>
#include <vector>

#include "base/mutex.h"
#include "base/result.h"

namespace truce {

// The longest that written data waits before its write-back starts.
inline constexpr Duration kWriteBackDelay = std::chrono::seconds(5);

// Thread-safe, with a leaf lock.
class Flusher {
 public:
  class Client {
   public:
    // Called on one of the flusher's threads, one call at a time, with no lock held. The client
    // schedules itself again if anything stays dirty.
    virtual void Flush() = 0;

   protected:
    ~Client() = default;

   private:
    friend class Flusher;
    std::optional<std::multimap<Instant, Client*>::iterator> appointment_;
    Frames dirty_;
    bool failing_ = false;
    bool running_ = false;
  };

  Flusher();
  // No client is left by then.
  ~Flusher();

  // Write-back starts at half of this, and writers wait at the whole.
  void SetLimit(Frames limit) ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits until `client` may dirty more. Fails if the store refuses too much to hold any longer.
  Errno AwaitRoom(const Client& client) ABSL_LOCKS_EXCLUDED(mutex_);

  // Says how much of `client` is dirty, and how its last write-back went.
  void Report(Client& client, Frames dirty, Errno error) ABSL_LOCKS_EXCLUDED(mutex_);
  // Has `client` flushed at `due` on the system clock, or at an earlier time that it has already.
  void Schedule(Client& client, Instant due) ABSL_LOCKS_EXCLUDED(mutex_);
  // When this returns, `client` is not running and will not be.
  void Cancel(Client& client) ABSL_LOCKS_EXCLUDED(mutex_);
  // Memory is short: what is dirty now does not wait for its time.
  void Hurry() ABSL_LOCKS_EXCLUDED(mutex_);

  Frames dirty() const ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Waits for a client to flush, and marks it as running. Null when it is time to stop.
  Client* Next() ABSL_LOCKS_EXCLUDED(mutex_);
  void Unschedule(Client& client) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Sets `crowded_`. It ends well below where it starts, so that threads are woken for many files.
  void Reassess() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  mutable Mutex mutex_;
  CondVar work_;
  CondVar progress_;
  std::multimap<Instant, Client*> agenda_ ABSL_GUARDED_BY(mutex_);
  Instant hurry_until_ ABSL_GUARDED_BY(mutex_);
  Frames limit_ ABSL_GUARDED_BY(mutex_);
  // Dirty frames that the store takes, and that it has refused.
  Frames flowing_ ABSL_GUARDED_BY(mutex_);
  Frames refused_ ABSL_GUARDED_BY(mutex_);
  Errno refusal_ ABSL_GUARDED_BY(mutex_);
  bool crowded_ ABSL_GUARDED_BY(mutex_) = false;  // Files do not wait for their time.
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_;
};

}  // namespace truce
