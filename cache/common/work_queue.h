// A few threads that run jobs in order.

#pragma once

#include <deque>
#include <functional>
#include <thread>
#include <vector>

#include "base/mutex.h"

namespace truce {

// Thread-safe, with a leaf lock.
class WorkQueue {
 public:
  using Job = std::function<void()>;
  enum class Priority { kUrgent, kOrdinary };

  WorkQueue(const char* thread_name, int threads);
  // Runs the jobs that are left.
  ~WorkQueue();

  void Post(Job job, Priority priority = Priority::kOrdinary) ABSL_LOCKS_EXCLUDED(mutex_);
  // Returns at a moment when no job is waiting or running.
  void AwaitIdle() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  void Work() ABSL_LOCKS_EXCLUDED(mutex_);
  // Empty when it is time to stop.
  Job Next() ABSL_LOCKS_EXCLUDED(mutex_);

  Mutex mutex_;
  CondVar posted_;
  CondVar idle_;
  std::deque<Job> urgent_ ABSL_GUARDED_BY(mutex_);
  std::deque<Job> ordinary_ ABSL_GUARDED_BY(mutex_);
  int unfinished_ ABSL_GUARDED_BY(mutex_) = 0;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::vector<std::jthread> threads_;
};

}  // namespace truce
