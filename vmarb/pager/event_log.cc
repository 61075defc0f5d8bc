#include "vmarb/pager/event_log.h"

#include <algorithm>
#include <span>

namespace truce {

using Kind = MemoryEvent::Kind;

class EventLog::Replayer {
 public:
  Replayer(EventLog& log, const Evidence& evidence, const std::function<void(MemoryEvent&)>& apply)
      : log_(log), entries_(log.entries_), evidence_(evidence), apply_(apply) {}

  // Applies an entry, after all that really came before it.
  void Emit(size_t index) {  // NOLINT(misc-no-recursion)
    Entry& entry = entries_[index];
    if (std::exchange(entry.begun, true) || entry.IsPartOfAMove()) return;
    if (log_.has_remap_ && entry.Vacates()) {
      for (size_t earlier = 0; earlier < index; ++earlier) {
        if (!Contested(entry, entries_[earlier]).empty()) Emit(earlier);
      }
      for (size_t later = index + 1; later < entries_.size(); ++later) {
        if (RacedToMakeRoom(index, later) || MovedOutOf(index, later)) Emit(later);
      }
      // Where the queue could not be counted, the pages that are in the way still tell.
      for (size_t later = index + 1; later < entries_.size(); ++later) {
        const Range contested = Contested(entry, entries_[later]);
        if (!contested.empty() && evidence_.occupied(contested)) Emit(later);
      }
    }
    apply_(entry.event);
    entry.applied = true;
  }

 private:
  // The addresses that `mover` fills and `other` vacates.
  static Range Contested(const Entry& mover, const Entry& other) {
    if (mover.event.kind != Kind::kRemap || !other.Unmaps() || other.begun) return {};
    return mover.event.target().Clip(other.event.range);
  }

  // Whether `later` was under way beside `index`, and vacated addresses that it then filled.
  bool RacedToMakeRoom(size_t index, size_t later) const {
    const Entry& mover = entries_[index];
    const Range contested = Contested(mover, entries_[later]);
    if (contested.empty()) return false;
    const bool queued = later < mover.concurrent_until;
    if (queued && mover.source_unmapped) return true;
    // Otherwise it may as well be the next call of the mover's own thread.
    return (queued || MayContinue(index, later)) && HadAnOccupant(index, contested.begin);
  }

  // Whether `later` can be the second event of a call whose first was queued behind `index`.
  // MREMAP_FIXED reports an unmap of its destination, and then the move.
  bool MayContinue(size_t index, size_t later) const {
    const MemoryEvent& move = entries_[later].event;
    if (move.kind != Kind::kRemap) return false;
    for (size_t first = later - 1; first > index; --first) {
      const MemoryEvent& event = entries_[first].event;
      if (event.kind == Kind::kUnmap && event.range.begin == move.destination &&
          event.range.size() >= move.range.size()) {
        return first < entries_[index].concurrent_until;
      }
      if (event.kind == Kind::kRemap && event.target().Overlaps(move.target())) return false;
    }
    return false;
  }

  // Whether the events after the move `index` can only have ended as they did if another mapping,
  // not yet accounted for, was at `address` before it.
  bool HadAnOccupant(size_t index, uint64_t address) const {
    int occupants = evidence_.registered.Overlaps(Range::OfPages(address, 1)) ? 1 : 0;
    for (const Entry& entry : std::span(entries_).subspan(index + 1)) {
      if (entry.begun) continue;
      if (entry.Unmaps() && entry.event.range.Contains(address)) ++occupants;
      if (entry.event.kind == Kind::kRemap && entry.event.target().Contains(address)) --occupants;
    }
    return occupants > 1;
  }

  // Whether `later` moved a mapping from addresses at which, after `index`, there was none.
  bool MovedOutOf(size_t index, size_t later) const {
    const Entry& first = entries_[index];
    const MemoryEvent& move = entries_[later].event;
    if (log_.registered_meanwhile_ || !first.Unmaps() || move.kind != Kind::kRemap ||
        !first.event.range.Contains(move.range.begin)) {
      return false;
    }
    for (size_t other = 0; other < later; ++other) {
      const Entry& refill = entries_[other];
      if (!refill.applied && refill.event.kind == Kind::kRemap &&
          refill.event.target().Contains(move.range.begin) && !RacedToMakeRoom(other, later)) {
        return false;
      }
    }
    return true;
  }

  const EventLog& log_;
  std::vector<Entry>& entries_;
  const Evidence& evidence_;
  const std::function<void(MemoryEvent&)>& apply_;
};

bool EventLog::Entry::IsPartOfAMove() const {
  return event.kind == Kind::kUnmap && event.range.empty();
}

bool EventLog::Entry::Unmaps() const { return event.kind == Kind::kUnmap || source_unmapped; }

bool EventLog::Entry::Vacates() const {
  return event.kind == Kind::kUnmap || event.kind == Kind::kRemap;
}

void EventLog::Add(MemoryEvent event, std::optional<int> queued_behind) {
  Entry entry = {.event = std::move(event),
                 .counted = queued_behind.has_value(),
                 .concurrent_until = entries_.size() + 1 + queued_behind.value_or(0)};
  has_remap_ |= entry.event.kind == Kind::kRemap;
  if (has_remap_ && entry.event.kind == Kind::kUnmap) {
    if (Entry* remap = MoveThatEndsWith(entry.event.range)) {
      // It adds nothing to the move, but keeps its place in the count of queued events.
      remap->source_unmapped = true;
      entry.event.range = {};
    }
  }
  entries_.push_back(std::move(entry));
}

EventLog::Entry* EventLog::MoveThatEndsWith(Range unmapped) {
  Entry* latest_uncounted = nullptr;
  for (Entry& entry : entries_) {
    if (entry.event.kind != Kind::kRemap || entry.source_unmapped ||
        entry.event.range != unmapped) {
      continue;
    }
    if (entries_.size() < entry.concurrent_until) return &entry;
    if (!entry.counted) latest_uncounted = &entry;
  }
  return latest_uncounted;
}

std::vector<Range> EventLog::InDoubt() const {
  std::vector<Range> targets;
  for (size_t index = 0; index < entries_.size(); ++index) {
    const Entry& entry = entries_[index];
    const size_t own_events = entry.source_unmapped ? 2 : 1;
    if (entry.concurrent_until > index + own_events) targets.push_back(entry.event.target());
  }
  return targets;
}

void EventLog::Replay(const Evidence& evidence, const std::function<void(MemoryEvent&)>& apply) {
  Replayer replayer(*this, evidence, apply);
  for (size_t index = 0; index < entries_.size(); ++index) replayer.Emit(index);
  entries_.clear();
  has_remap_ = false;
  registered_meanwhile_ = false;
}

}  // namespace truce
