#include "cache/common/work_queue.h"

#include <pthread.h>

#include <algorithm>
#include <utility>

namespace truce {

WorkQueue::WorkQueue(const char* thread_name, int threads_per_lane)
    : thread_name_(thread_name), threads_per_lane_(threads_per_lane) {
  const MutexLock lock(mutex_);
  for (int i = 0; i < threads_per_lane; ++i) AddThread();
}

WorkQueue::~WorkQueue() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  posted_.SignalAll();
}

void WorkQueue::Post(LaneId lane, Job job, Priority priority) {
  {
    const MutexLock lock(mutex_);
    Lane& jobs = lanes_[lane];
    (priority == Priority::kUrgent ? jobs.urgent : jobs.ordinary).push_back(std::move(job));
    if (jobs.unfinished() > threads_per_lane_) return;  // The lane's threads will come to it.
    ptrdiff_t needed = 0;
    for (const auto& [id, other] : lanes_)
      needed += std::min(other.unfinished(), threads_per_lane_);
    if (needed > std::ssize(threads_)) AddThread();
  }
  posted_.Signal();
}

void WorkQueue::AwaitIdle() {
  const MutexLock lock(mutex_);
  while (!lanes_.empty()) idle_.Wait(mutex_);
}

void WorkQueue::AddThread() {
  pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), thread_name_);
}

void WorkQueue::Work() {
  const auto can_start_job = [this](const Lanes::value_type& entry) {
    return entry.second.running < std::min(entry.second.unfinished(), threads_per_lane_);
  };
  const MutexLock lock(mutex_);
  while (true) {
    if (const auto lane = std::ranges::find_if(lanes_, can_start_job); lane != lanes_.end()) {
      RunNext(lane);
    } else if (stopping_) {
      return;
    } else {
      posted_.Wait(mutex_);
    }
  }
}

void WorkQueue::RunNext(Lanes::iterator place) {
  Lane& lane = place->second;
  std::deque<Job>& jobs = lane.urgent.empty() ? lane.ordinary : lane.urgent;
  Job job = std::move(jobs.front());
  jobs.pop_front();
  ++lane.running;
  mutex_.Unlock();
  std::exchange(job, nullptr)();
  mutex_.Lock();
  --lane.running;
  if (lane.unfinished() == 0) lanes_.erase(place);
  if (lanes_.empty()) idle_.SignalAll();
}

}  // namespace truce
