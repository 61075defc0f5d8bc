#include "vmarb/user/pager/faults/frame_return.h"

namespace truce {

bool FrameReturn::Continue(Instant now) {
  if (!agent_.idle() || !space_.Settle()) return true;
  Range destination;
  uint32_t first = kRunPages;
  space_.evicted().ForEach([&](const auto& entry) {
    const Slice& pages = entry.value;
    if (pages.empty() || &pages.batch() != &staged_.batch()) return;
    if (pages.first() < done_ || pages.first() >= first) return;
    destination = entry.range;
    first = pages.first();
  });
  if (destination.empty()) return false;
  asked_up_to_ = first + destination.pages();
  agent_.Return(first, destination, now);
  return true;
}

void FrameReturn::Hear(const AgentAnswer& answer) {
  for (const Range range : answer.returned) space_.Forget(range);
  if (!answer.postponed) done_ = asked_up_to_;
}

}  // namespace truce
