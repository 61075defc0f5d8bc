// Applies munmap, madvise, mremap and fork to the index of a process's evicted pages.
//
// The kernel reports these calls as events. It holds each caller until its event is read, and
// refuses to map or move a page while any event is outstanding. But the events of different threads
// can come in any order. So the pager gathers events into a batch until none is outstanding, and
// then applies them together, by rules that need no order between threads:
//
//  1. No page is supplied or evicted during a batch, so only its events change the index.
//  2. An event that is read while the process has only one thread is in its true place in the
//     order, so it is applied by itself. The remaining rules cover the events between such events.
//  3. munmap and madvise only erase entries, and so does an mremap that carries no evicted page.
//     Erasures give the same result in any order.
//  4. The agent announces an mremap that carries evicted pages. All earlier events are applied
//     before the call, and the caller learns the new address only after this batch is. So other
//     events at the source came after the move, and those at the target came before it. We
//     therefore copy the moved entries before applying the batch's erasures, and insert them at the
//     target afterwards.
//  5. A process that has several threads gets all its pages back before it forks, and loses none
//     until the fork returns. The child inherits an empty index.
//  6. A fork or mremap that is made without libc escapes rules 4 and 5. If no other event in the
//     batch touches its pages, the order does not matter. Otherwise those pages are marked as lost,
//     so that a touch raises SIGBUS. Either way the process is paged no more.

#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "vmarb/user/protocol/range_map.h"

namespace truce {

struct MemoryEvent {
  enum class Kind { kRemove, kUnmap, kRemap, kFork };

  Kind kind = Kind::kRemove;
  Range range;                       // What is emptied, unmapped or moved.
  uint64_t destination = 0;          // kRemap.
  std::vector<Range> not_inherited;  // kFork: what the child does not get.

  // Empty unless it is a kRemap.
  Range target() const {
    return kind == Kind::kRemap ? Range{destination, destination + range.size()} : Range();
  }
  // Where a kRemap takes `part` of its range.
  Range Moved(Range part) const {
    return Range::OfPages(part.begin - range.begin + destination, part.pages());
  }
};

// `Pages` is the value in the index. Pages::Lost(count) stands for pages whose content is unknown.
template <typename Pages>
class EventBatch {
 public:
  using Index = RangeMap<Pages>;

  struct Result {
    std::vector<Index> children;  // One for each fork, in the order of the events.
    bool bypassed_libc = false;   // An unannounced fork or mremap involved evicted pages (rule 6).
  };

  // `one_thread` says whether the process had only one thread when the event was read.
  void Add(MemoryEvent event, bool one_thread) {
    events_.push_back(std::move(event));
    if (one_thread) ordered_.push_back(events_.size() - 1);
  }
  // A mapping was registered during the batch, so two events may be about different mappings at the
  // same addresses.
  void NoteRegistration() { registered_meanwhile_ = true; }

  bool empty() const { return events_.empty(); }
  std::span<const MemoryEvent> events() const { return events_; }

  // Requires that no event is outstanding. `announced` overlaps the source of the announced mremap,
  // if one is under way.
  Result ApplyTo(Index& index, Range announced) const {
    Result result;
    size_t next = 0;
    for (const size_t ordered : ordered_) {
      ApplyInAnyOrder(events().subspan(next, ordered - next), index, announced, result);
      ApplyAlone(events_[ordered], index, result);
      next = ordered + 1;
    }
    ApplyInAnyOrder(events().subspan(next), index, announced, result);
    return result;
  }

 private:
  using Kind = MemoryEvent::Kind;
  using Events = std::span<const MemoryEvent>;

  static Index InheritedOf(Index index, const MemoryEvent& fork) {
    for (const Range range : fork.not_inherited) index.Erase(range);
    return index;
  }

  static void ApplyAlone(const MemoryEvent& event, Index& index, Result& result) {
    if (event.kind == Kind::kFork) {
      result.children.push_back(InheritedOf(index, event));
    } else if (event.kind == Kind::kRemap) {
      index.Move(event.range, event.destination);
    } else {
      index.Erase(event.range);
    }
  }

  void ApplyInAnyOrder(Events events, Index& index, Range announced, Result& result) const {
    Index moved;
    for (const MemoryEvent& event : events) {
      if (event.kind == Kind::kFork) {
        Index& child = result.children.emplace_back(InheritedOf(index, event));
        result.bypassed_libc |= !child.empty();
        for (const MemoryEvent& other : events) MarkLost(child, other);
      }
      if (event.kind != Kind::kRemap) continue;
      const bool is_announced = event.range.Overlaps(announced);
      const bool certain = is_announced || IsUndisturbed(event, events);
      if (!is_announced) MarkLost(moved, event);
      for (auto& [range, pages] : index.Within(event.range)) {
        result.bypassed_libc |= !is_announced;
        moved.Insert(event.Moved(range), certain ? std::move(pages) : Pages::Lost(range.pages()));
      }
    }
    for (const MemoryEvent& event : events) {
      index.Erase(event.range);
      index.Erase(event.target());
    }
    moved.ForEach([&](const auto& entry) { index.Insert(entry.range, entry.value); });
  }

  // True if the only other events at the addresses of `move` are those that mremap itself causes:
  // an unmap of the target before it, and an unmap of the source after it.
  bool IsUndisturbed(const MemoryEvent& move, Events events) const {
    bool source_unmapped = false;
    return !registered_meanwhile_ && std::ranges::all_of(events, [&](const MemoryEvent& other) {
      const auto touches = [&](Range range) {
        return other.range.Overlaps(range) || other.target().Overlaps(range);
      };
      if (&other == &move || (!touches(move.range) && !touches(move.target()))) return true;
      if (other.kind != Kind::kUnmap) return false;
      if (&other < &move) return !touches(move.range);
      return other.range == move.range && !std::exchange(source_unmapped, true);
    });
  }

  // Marks as lost the entries of `index` that `event` affects, because its order is unknown.
  static void MarkLost(Index& index, const MemoryEvent& event) {
    for (const Range part : {event.range, event.target()}) {
      for (const auto& [range, pages] : index.Within(part)) {
        index.Insert(range, Pages::Lost(range.pages()));
        if (event.kind == Kind::kRemap && part == event.range) {
          index.Insert(event.Moved(range), Pages::Lost(range.pages()));
        }
      }
    }
  }

  std::vector<MemoryEvent> events_;
  std::vector<size_t> ordered_;  // Indexes of the events read while there was one thread (rule 2).
  bool registered_meanwhile_ = false;
};

}  // namespace truce
