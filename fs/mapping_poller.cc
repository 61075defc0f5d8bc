#include "fs/mapping_poller.h"

#include <algorithm>
#include <utility>

#include "base/clock.h"

namespace truce {
namespace {

constexpr Duration kMappingPollInterval = std::chrono::milliseconds(500);
// The pause after a poll that found something. The longest is the kernel's own delay.
constexpr Duration kShortestMappingPause = std::chrono::seconds(3);
constexpr Duration kMappingPausePerMiB = std::chrono::milliseconds(500);
constexpr Duration kLongestMappingPause = std::chrono::seconds(30);

}  // namespace

void MappingPoller::Start() {
  thread_ = std::jthread([this] { Run(); });
  pthread_setname_np(thread_.native_handle(), "truce-mappings");
}

void MappingPoller::Stop() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
    wake_.Signal();
  }
  thread_ = {};
}

void MappingPoller::AddOpens(int change) {
  const MutexLock lock(mutex_);
  opens_ += change;
  if (std::exchange(asleep_, false)) wake_.Signal();
}

void MappingPoller::Run() {
  while (AwaitPoll(kMappingPollInterval)) {
    // A poll can return before the writes that it starts arrive, so we count them in the
    // next round.
    if (const int64_t bytes = written_; bytes > 0) {
      const Duration pause = kShortestMappingPause + kMappingPausePerMiB * (bytes / MiB(1).count());
      if (!AwaitPoll(std::min(pause, kLongestMappingPause))) return;
      written_ = 0;
    }
    connection_.WriteBackMappings();
  }
}

bool MappingPoller::AwaitPoll(Duration pause) {
  const MutexLock lock(mutex_);
  do {
    while (opens_ == 0 && !stopping_) {
      asleep_ = true;
      wake_.Wait(mutex_);
    }
    const Instant deadline = SystemClock().Now() + std::exchange(pause, kMappingPollInterval);
    while (!stopping_ && wake_.WaitUntil(mutex_, deadline)) continue;
  } while (opens_ == 0 && !stopping_);
  return !stopping_;
}

}  // namespace truce
