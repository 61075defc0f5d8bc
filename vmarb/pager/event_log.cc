#include "vmarb/pager/event_log.h"

#include <algorithm>

namespace truce {

using Kind = MemoryEvent::Kind;

class EventLog::Replayer {
 public:
  Replayer(EventLog& log, const std::function<void(MemoryEvent&)>& apply,
           const std::function<bool(Range)>& occupied)
      : log_(log), entries_(log.entries_), apply_(apply), occupied_(occupied) {}

  // Applies an entry, after the later ones that really came before it.
  void Emit(size_t index) {  // NOLINT(misc-no-recursion)
    if (std::exchange(entries_[index].done, true)) return;
    const bool may_be_early = log_.has_remap_ && entries_[index].Vacates();
    for (size_t later = index + 1; may_be_early && later < entries_.size(); ++later) {
      if (MadeRoomFor(index, later) || MovedOutOf(index, later)) Emit(later);
    }
    apply_(entries_[index].event);
  }

 private:
  // Whether `later` vacated the addresses to which `index` moved a mapping.
  bool MadeRoomFor(size_t index, size_t later) const {
    const Entry& mover = entries_[index];
    if (mover.event.kind != Kind::kRemap || !entries_[later].Vacates()) return false;
    const Range contested = mover.event.target().Clip(entries_[later].event.range);
    const bool concurrent = mover.source_unmapped && later < mover.concurrent_until;
    return !contested.empty() && (concurrent || occupied_(contested));
  }

  // Whether `later` moved a mapping from addresses at which, after `index`, there was none.
  bool MovedOutOf(size_t index, size_t later) const {
    const Entry& first = entries_[index];
    const MemoryEvent& move = entries_[later].event;
    const bool unmaps = first.event.kind == Kind::kUnmap || first.source_unmapped;
    if (log_.registered_meanwhile_ || !unmaps || move.kind != Kind::kRemap ||
        !first.event.range.Contains(move.range.begin)) {
      return false;
    }
    return std::ranges::none_of(entries_, [&](const Entry& refill) {
      return !refill.done && refill.event.kind == Kind::kRemap &&
             refill.event.target().Contains(move.range.begin);
    });
  }

  const EventLog& log_;
  std::vector<Entry>& entries_;
  const std::function<void(MemoryEvent&)>& apply_;
  const std::function<bool(Range)>& occupied_;
};

bool EventLog::Entry::Vacates() const {
  return event.kind == Kind::kUnmap || event.kind == Kind::kRemap;
}

void EventLog::Add(MemoryEvent event, int queued_behind) {
  Entry entry = {.event = std::move(event),
                 .concurrent_until = entries_.size() + 1 + queued_behind};
  has_remap_ |= entry.event.kind == Kind::kRemap;
  if (has_remap_ && entry.event.kind == Kind::kUnmap) {
    const auto remap = std::ranges::find_if(entries_, [&](const Entry& earlier) {
      return earlier.event.kind == Kind::kRemap && !earlier.source_unmapped &&
             earlier.event.range == entry.event.range;
    });
    if (remap != entries_.end()) {
      // It adds nothing to the move, but keeps its place in the count of queued events.
      remap->source_unmapped = true;
      entry.done = true;
    }
  }
  entries_.push_back(std::move(entry));
}

void EventLog::Replay(const std::function<void(MemoryEvent&)>& apply,
                      const std::function<bool(Range)>& occupied) {
  Replayer replayer(*this, apply, occupied);
  for (size_t index = 0; index < entries_.size(); ++index) replayer.Emit(index);
  entries_.clear();
  has_remap_ = false;
  registered_meanwhile_ = false;
}

}  // namespace truce
