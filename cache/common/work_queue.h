// Threads that run background jobs.

#pragma once

#include <deque>
#include <functional>
#include <map>
#include <thread>
#include <vector>

#include "base/mutex.h"

namespace truce {

// Each job belongs to a *lane*, which in the cache stands for one store. Jobs start in order within
// their lane. Threads are added until every lane can run its share of them, so jobs that hang in
// one lane never delay another lane. Thread-safe, with a leaf lock.
class WorkQueue {
 public:
  using Job = std::function<void()>;
  using LaneId = const void*;
  enum class Priority { kUrgent, kOrdinary };

  WorkQueue(const char* thread_name, int threads_per_lane);
  // Runs the jobs that are left.
  ~WorkQueue();

  void Post(LaneId lane, Job job, Priority priority = Priority::kOrdinary)
      ABSL_LOCKS_EXCLUDED(mutex_);
  // Returns at a moment when no job is waiting or running.
  void AwaitIdle() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  struct Lane {
    int unfinished() const { return running + static_cast<int>(urgent.size() + ordinary.size()); }

    std::deque<Job> urgent;
    std::deque<Job> ordinary;
    int running = 0;
  };
  using Lanes = std::map<LaneId, Lane>;

  void AddThread() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Runs the next job of a lane, releasing the lock meanwhile.
  void RunNext(Lanes::iterator place) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const char* const thread_name_;
  const int threads_per_lane_;

  Mutex mutex_;
  CondVar posted_;
  CondVar idle_;
  Lanes lanes_ ABSL_GUARDED_BY(mutex_);  // Those with unfinished jobs.
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
