#include "vmarb/user/pager/process/activity.h"

namespace truce {
namespace {

// Far more than it takes to start the agent.
constexpr Duration kLongestWakeUp = std::chrono::milliseconds(10);

}  // namespace

bool Activity::Look(Instant now) {
  if (waking_ || view_.CpuTime() == total_) return false;
  const Duration program = MeasureProgram();
  if (std::exchange(program_, program) != program) last_ran_ = now;
  ran_ = true;
  return true;
}

void Activity::BeginWakeUp(Instant now) {
  Look(now);
  waking_ = true;
}

void Activity::EndWakeUp(bool excused) {
  waking_ = false;
  const Duration program = MeasureProgram();
  if (excused && program - program_ < kLongestWakeUp) program_ = program;
  total_ = {};
}

void Activity::SetAgentThread(std::optional<pid_t> thread) { agent_ = thread; }

Duration Activity::MeasureProgram() {
  const auto agent_time = [&] { return agent_ ? view_.ThreadCpuTime(*agent_) : Duration(0); };
  // The agent may be running, so repeat until its time is the same before and after reading
  // the total.
  Duration agent = agent_time();
  for (Duration before(-1); agent != before;) {
    total_ = view_.CpuTime().value_or(total_);
    before = std::exchange(agent, agent_time());
  }
  return total_ - agent;
}

}  // namespace truce
