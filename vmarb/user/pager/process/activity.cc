#include "vmarb/user/pager/process/activity.h"

namespace truce {

void Activity::DiscountAgent(Instant now) {
  if (agent_) return;
  Look(now);
  agent_ = view_.FindThread(kAgentThreadName);
  program_ -= AgentTime();
}

bool Activity::Look(Instant now) {
  if (view_.CpuTime() == total_) return false;
  // The agent may be running. Its time must be the same on both sides of the total.
  Duration agent = AgentTime();
  for (Duration before(-1); agent != before;) {
    total_ = view_.CpuTime().value_or(total_);
    before = std::exchange(agent, AgentTime());
  }
  if (std::exchange(program_, total_ - agent) != total_ - agent) last_ran_ = now;
  return true;
}

Duration Activity::AgentTime() const { return agent_ ? view_.ThreadCpuTime(*agent_) : Duration(0); }

}  // namespace truce
