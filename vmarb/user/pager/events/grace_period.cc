#include "vmarb/user/pager/events/grace_period.h"

#include <thread>

namespace truce {
namespace {

constexpr Duration kLongerThanAStep = std::chrono::milliseconds(1);
constexpr Duration kBetweenLooks = std::chrono::microseconds(100);
// What a thread waits for stays hidden for a while after it has fallen asleep.
constexpr int kMostLooks = 8;

QueueLength LookAtQueue(const ProcessView& view) {
  const std::vector<ThreadState> threads = view.Threads();
  QueueLength length = {.one_thread = threads.size() == 2};
  for (const ThreadState& thread : threads) {
    const std::optional<bool> waits = thread.state == 'D' ? view.WaitsOnEvent(thread.id) : false;
    if (waits.value_or(false)) ++length.at_least;
    if (waits.value_or(true)) ++length.at_most;
  }
  return length;
}

}  // namespace

GracePeriod::GracePeriod(const ProcessView& view, std::string_view unsettled)
    : view_(view), unsettled_(unsettled) {
  for (const ThreadState& thread : view_.Threads()) {
    if (unsettled_.find(thread.state) == std::string_view::npos) continue;
    cpu_at_start_[thread.id] = view_.ThreadCpuTime(thread.id);
  }
}

bool GracePeriod::Over() {
  if (cpu_at_start_.empty()) return true;
  std::map<pid_t, Duration> remaining;
  for (const ThreadState& thread : view_.Threads()) {
    const auto start = cpu_at_start_.find(thread.id);
    if (start != cpu_at_start_.end() && unsettled_.find(thread.state) != std::string_view::npos &&
        view_.ThreadCpuTime(thread.id) < start->second + kLongerThanAStep) {
      remaining.insert(*start);
    }
  }
  cpu_at_start_ = std::move(remaining);
  return cpu_at_start_.empty();
}

QueueLength CountQueuedEvents(const ProcessView& view) {
  GracePeriod grace(view, "R");
  while (!grace.Over()) std::this_thread::sleep_for(kBetweenLooks);
  QueueLength length = LookAtQueue(view);
  for (int look = 1; look < kMostLooks && length.at_least < length.at_most; ++look) {
    std::this_thread::sleep_for(kBetweenLooks);
    length = LookAtQueue(view);
  }
  return length;
}

}  // namespace truce
