#include "vmarb/user/pager/events/fork_order.h"

#include <algorithm>

namespace truce {
namespace {

using Kind = MemoryEvent::Kind;

bool Fills(const MemoryEvent& event, uint64_t page) {
  return event.kind == Kind::kRemap && event.target().Contains(page);
}

bool Concerns(const MemoryEvent& event, uint64_t page) {
  return Fills(event, page) || (event.unmaps() && event.range.Contains(page));
}

class Inquiry {
 public:
  Inquiry(std::span<const MemoryEvent> events, size_t fork, const PageSet& in_parent,
          const PageSet& in_child)
      : events_(events), fork_(fork), in_parent_(in_parent), in_child_(in_child) {}

  bool CameBefore(size_t index) const {  // NOLINT(misc-no-recursion)
    const MemoryEvent& event = events_[index];
    const bool as_reported = index < fork_;
    if (!event.unmaps()) {
      if (event.kind != Kind::kRemap || !Tells(event.destination, index)) return as_reported;
      // MREMAP_DONTUNMAP changes only what is mapped at its destination.
      if (NextAbout(event.destination, index)) return as_reported;
      return in_child_.contains(event.destination);
    }
    if (!event.witness || !Tells(*event.witness, index)) return as_reported;
    const uint64_t page = *event.witness;
    if (!in_child_.contains(page)) return true;

    // The child has the old mapping, unless it has one that moved or grew there afterwards.
    if (const std::optional<size_t> next = NextAbout(page, index)) {
      return Fills(events_[*next], page) ? CameBefore(*next) : as_reported;
    }
    return in_parent_.contains(page) && as_reported;
  }

 private:
  // Whether the child's having `page` can depend on the event `index`, and on none before it.
  bool Tells(uint64_t page, size_t index) const {
    const auto holds = [&](Range range) { return range.Contains(page); };
    const auto concerns = [&](const MemoryEvent& event) { return Concerns(event, page); };
    return std::ranges::none_of(events_[fork_].not_inherited, holds) &&
           std::ranges::none_of(events_.first(index), concerns);
  }

  std::optional<size_t> NextAbout(uint64_t page, size_t index) const {
    for (size_t next = index + 1; next < events_.size(); ++next) {
      if (Concerns(events_[next], page)) return next;
    }
    return std::nullopt;
  }

  const std::span<const MemoryEvent> events_;
  const size_t fork_;
  const PageSet& in_parent_;
  const PageSet& in_child_;
};

}  // namespace

std::vector<const MemoryEvent*> ChangesBeforeFork(std::span<const MemoryEvent> events, size_t fork,
                                                  const PageSet& in_parent,
                                                  const std::optional<PageSet>& in_child) {
  std::vector<const MemoryEvent*> changes;
  for (size_t index = 0; index < events.size(); ++index) {
    if (events[index].kind == Kind::kFork) continue;
    if (in_child ? Inquiry(events, fork, in_parent, *in_child).CameBefore(index) : index < fork) {
      changes.push_back(&events[index]);
    }
  }
  return changes;
}

}  // namespace truce
