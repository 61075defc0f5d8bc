#include "vmarb/user/pager/events/event_log.h"

#include <algorithm>
#include <span>

namespace truce {

using Kind = MemoryEvent::Kind;

class EventLog::Replayer {
 public:
  Replayer(EventLog& log, const Evidence& evidence, const Apply& apply)
      : log_(log), entries_(log.entries_), evidence_(evidence), apply_(apply) {}

  std::vector<MemoryEvent> Run() && {
    if (const std::optional<size_t> move = FencedMove()) EmitAround(*move);
    for (size_t index = 0; index < entries_.size(); ++index) Emit(index);
    std::vector<MemoryEvent> events;
    for (const size_t index : order_) events.push_back(std::move(entries_[index].event));
    return events;
  }

 private:
  // Nothing if there is a sign of a thread that has called mremap without taking its turn.
  std::optional<size_t> FencedMove() const {
    const auto moves = [](const Entry& entry) { return entry.event.kind == Kind::kRemap; };
    if (!log_.fenced_ || std::ranges::count_if(entries_, moves) != 1) return std::nullopt;
    const auto move = std::ranges::find_if(entries_, moves);
    if (!evidence_.registered.contains(move->event.destination)) return std::nullopt;
    return move - entries_.begin();
  }

  // Nobody else has been told of a fenced move's target, and nobody had its source before. So other
  // events about the one came before it, and those about the other after.
  void EmitAround(size_t move) {
    const auto touches = [&](size_t index, Range range) {
      return entries_[index].event.range.Overlaps(range);
    };
    const MemoryEvent& event = entries_[move].event;
    for (size_t index = 0; index < entries_.size(); ++index) {
      if (touches(index, event.range)) {
        for (size_t other = 0; other < entries_.size(); ++other) {
          if (touches(other, event.target())) ApplyOnce(other);
        }
        ApplyOnce(move);
      }
      ApplyOnce(index);
    }
  }

  // Applies an entry, after all that really came before it.
  void Emit(size_t index) {  // NOLINT(misc-no-recursion)
    Entry& entry = entries_[index];
    if (std::exchange(entry.begun, true) || entry.IsPartOfAMove()) return;
    if (log_.has_remap_ && entry.Vacates()) {
      for (size_t earlier = 0; earlier < index; ++earlier) {
        if (!Contested(entry, entries_[earlier]).empty()) Emit(earlier);
      }
      for (size_t later = index + 1; log_.may_race_ && later < entries_.size(); ++later) {
        if (RacedToMakeRoom(index, later) || GrewOver(index, later)) Emit(later);
      }
      // Where the queue could not be counted, the pages that are in the way still tell.
      for (size_t later = index + 1; later < entries_.size(); ++later) {
        const Range contested = Contested(entry, entries_[later]);
        if (!contested.empty() && evidence_.occupied(contested)) Emit(later);
      }
    }
    ApplyOnce(index);
  }

  void ApplyOnce(size_t index) {
    Entry& entry = entries_[index];
    entry.begun = true;
    if (entry.IsPartOfAMove() || std::exchange(entry.applied, true)) return;
    apply_(entry.event);
    order_.push_back(index);
  }

  // The addresses that `mover` fills and `other` vacates.
  static Range Contested(const Entry& mover, const Entry& other) {
    if (mover.event.kind != Kind::kRemap || !other.event.unmaps() || other.begun) return {};
    return mover.event.target().Clip(other.event.range);
  }

  // Whether `later` was under way beside `index`, and vacated addresses that it then filled.
  bool RacedToMakeRoom(size_t index, size_t later) const {
    const Entry& mover = entries_[index];
    const Range contested = Contested(mover, entries_[later]);
    if (contested.empty()) return false;
    if (Beside(index, later)) return true;
    // Otherwise it may as well be the next call of the mover's own thread.
    return MayHaveRaced(index, later) && HadAnOccupant(index, contested.begin);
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
        return first < entries_[index].perhaps_until;
      }
      if (event.kind == Kind::kRemap && event.target().Overlaps(move.target())) return false;
    }
    return false;
  }

  // Whether both vacate some addresses because the mapping of `index` grew over them, which sends
  // no event, once `later` had left.
  bool GrewOver(size_t index, size_t later) const {
    const Entry& grower = entries_[index];
    const Entry& leaver = entries_[later];
    const Range ours = grower.event.range;
    const Range theirs = leaver.event.range;
    if (log_.registered_meanwhile_ || !grower.Vacates() || !leaver.event.unmaps() ||
        !ours.Overlaps(theirs)) {
      return false;
    }
    const bool moves = grower.event.kind == Kind::kRemap;
    if (moves ? !MayHaveRaced(index, later) : leaver.event.kind != Kind::kRemap) return false;
    if (MayBeRefilled({std::min(ours.begin, theirs.begin), theirs.begin + kPageSize}, index, later))
      return false;

    // A mapping grows upwards. So what it has left or kept tells where the growth began.
    if (ours.begin < theirs.begin) return !Overgrown(ours.begin) && Overgrown(theirs.begin);
    if (moves) return false;
    if (ours.begin > theirs.begin) return Overgrown(theirs.begin);
    return std::ranges::none_of(
        std::span(entries_).first(later).subspan(index), [&](const Entry& trim) {
          return trim.event.kind == Kind::kUnmap && trim.event.range.end == theirs.begin;
        });
  }

  // Whether a move besides `index` may have brought to `range` the mapping that `later` is about.
  bool MayBeRefilled(Range range, size_t index, size_t later) const {
    for (size_t other = 0; other < later; ++other) {
      const Entry& refill = entries_[other];
      if (other != index && !refill.applied && refill.event.kind == Kind::kRemap &&
          refill.event.target().Overlaps(range) && !Beside(other, later) &&
          !RacedToMakeRoom(other, later)) {
        return true;
      }
    }
    return false;
  }

  bool MayHaveRaced(size_t index, size_t later) const {
    return later < entries_[index].perhaps_until || MayContinue(index, later);
  }

  // Whether `later` was surely under way before the move `index` returned.
  bool Beside(size_t index, size_t later) const {
    return later < entries_[index].surely_until && entries_[index].event.source_unmapped;
  }

  // Whether a second mapping has been at `address`, which no move brought.
  bool Overgrown(uint64_t address) const {
    return Unexplained(address, [&](size_t other) { return !entries_[other].applied; }) > 1;
  }

  // Whether a mapping that is not accounted for yet was at `address` before the move `index`.
  bool HadAnOccupant(size_t index, uint64_t address) const {
    return Unexplained(address,
                       [&](size_t other) { return other > index && !entries_[other].begun; }) > 1;
  }

  // How many mappings the entries that `count` took from `address` or left there, but did not
  // bring.
  int Unexplained(uint64_t address, const std::function<bool(size_t)>& count) const {
    int mappings = evidence_.registered.contains(address) ? 1 : 0;
    for (size_t index = 0; index < entries_.size(); ++index) {
      const Entry& entry = entries_[index];
      if (!count(index)) continue;
      if (entry.event.unmaps() && entry.event.range.Contains(address)) ++mappings;
      if (entry.event.kind == Kind::kRemap && entry.event.target().Contains(address)) --mappings;
    }
    return mappings;
  }

  const EventLog& log_;
  std::vector<Entry>& entries_;
  const Evidence& evidence_;
  const Apply& apply_;
  std::vector<size_t> order_;
};

bool EventLog::Entry::IsPartOfAMove() const {
  return event.kind == Kind::kUnmap && event.range.empty();
}

bool EventLog::Entry::Vacates() const {
  return event.kind == Kind::kUnmap || event.kind == Kind::kRemap;
}

void EventLog::Add(MemoryEvent event, std::optional<QueueLength> queued_behind) {
  if (fenced_ && event.kind == Kind::kRemap && !event.witness) event.witness = event.range.begin;
  const QueueLength queue = queued_behind.value_or(QueueLength());
  Entry entry = {.event = std::move(event),
                 .counted = queued_behind.has_value(),
                 .surely_until = entries_.size() + 1 + queue.at_least,
                 .perhaps_until = entries_.size() + 1 + queue.at_most};
  has_remap_ |= entry.event.kind == Kind::kRemap;
  may_race_ |= queued_behind && !queue.one_thread;
  if (has_remap_ && entry.event.kind == Kind::kUnmap) {
    if (Entry* remap = MoveThatEndsWith(entry.event.range)) {
      // It adds nothing to the move, but keeps its place in the count of queued events.
      remap->event.source_unmapped = true;
      entry.event.range = {};
    }
  }
  entries_.push_back(std::move(entry));
}

EventLog::Entry* EventLog::MoveThatEndsWith(Range unmapped) {
  Entry* latest_uncounted = nullptr;
  for (Entry& entry : entries_) {
    if (entry.event.kind != Kind::kRemap || entry.event.source_unmapped ||
        entry.event.range != unmapped) {
      continue;
    }
    if (entries_.size() < entry.perhaps_until) return &entry;
    if (!entry.counted) latest_uncounted = &entry;
  }
  return latest_uncounted;
}

bool EventLog::has_fork() const {
  return std::ranges::any_of(entries_, [](auto& entry) { return entry.event.kind == Kind::kFork; });
}

PageSet EventLog::InDoubt() const {
  PageSet pages;
  const bool several = std::ranges::count(entries_, false, &Entry::IsPartOfAMove) > 1;
  if (!several || !(may_race_ || (fenced_ && has_remap_) || has_fork())) return pages;
  for (const Entry& entry : entries_) {
    if (!entry.event.range.empty()) pages.insert(entry.event.range.begin);
    if (entry.event.kind == Kind::kRemap) pages.insert(entry.event.destination);
    if (entry.event.witness) pages.insert(*entry.event.witness);
  }
  return pages;
}

std::vector<MemoryEvent> EventLog::Replay(const Evidence& evidence, const Apply& apply) {
  std::vector<MemoryEvent> events = Replayer(*this, evidence, apply).Run();
  entries_.clear();
  has_remap_ = false;
  may_race_ = false;
  registered_meanwhile_ = false;
  return events;
}

}  // namespace truce
