#include "cache/common/work_queue.h"

#include <pthread.h>

#include <utility>

namespace truce {

WorkQueue::WorkQueue(const char* thread_name, int threads) {
  for (int i = 0; i < threads; ++i) {
    pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), thread_name);
  }
}

WorkQueue::~WorkQueue() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  posted_.SignalAll();
}

void WorkQueue::Post(Job job, Priority priority) {
  {
    const MutexLock lock(mutex_);
    (priority == Priority::kUrgent ? urgent_ : ordinary_).push_back(std::move(job));
    ++unfinished_;
  }
  posted_.Signal();
}

void WorkQueue::AwaitIdle() {
  const MutexLock lock(mutex_);
  while (unfinished_ > 0) idle_.Wait(mutex_);
}

void WorkQueue::Work() {
  while (Job job = Next()) {
    std::exchange(job, nullptr)();
    const MutexLock lock(mutex_);
    if (--unfinished_ == 0) idle_.SignalAll();
  }
}

WorkQueue::Job WorkQueue::Next() {
  const MutexLock lock(mutex_);
  while (urgent_.empty() && ordinary_.empty()) {
    if (stopping_) return nullptr;
    posted_.Wait(mutex_);
  }
  std::deque<Job>& jobs = urgent_.empty() ? ordinary_ : urgent_;
  Job job = std::move(jobs.front());
  jobs.pop_front();
  return job;
}

}  // namespace truce
