#include "vmarb/user/pager/events/grace_period.h"

namespace truce {
namespace {

constexpr Duration kLongerThanAStep = std::chrono::milliseconds(1);

bool MayBeInStep(const ThreadState& thread) { return thread.state == 'R' || thread.state == 'D'; }

}  // namespace

GracePeriod::GracePeriod(const ProcessView& view) : view_(view) {
  for (const ThreadState& thread : view_.Threads()) {
    if (MayBeInStep(thread)) cpu_at_start_[thread.id] = view_.ThreadCpuTime(thread.id);
  }
}

bool GracePeriod::Over() {
  if (cpu_at_start_.empty()) return true;
  std::map<pid_t, Duration> remaining;
  for (const ThreadState& thread : view_.Threads()) {
    const auto start = cpu_at_start_.find(thread.id);
    if (start != cpu_at_start_.end() && MayBeInStep(thread) &&
        view_.ThreadCpuTime(thread.id) < start->second + kLongerThanAStep) {
      remaining.insert(*start);
    }
  }
  cpu_at_start_ = std::move(remaining);
  return cpu_at_start_.empty();
}

}  // namespace truce
