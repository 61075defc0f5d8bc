// Puts the changes to an address space back into the order in which they happened.
//
// A thread reports munmap and mremap only after it has let go of the address space. So another
// thread can be given the addresses that it vacated, and report that first. No page can be supplied
// while any report is outstanding, so the log gathers events until none is, and then sorts them by
// one principle: addresses are vacated before they are filled, and a mapping moves before the
// place where it was is unmapped.

#pragma once

#include <functional>
#include <optional>
#include <set>
#include <vector>

#include "base/fd.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

struct MemoryEvent {
  enum class Kind { kRemove, kUnmap, kRemap, kFork };

  Kind kind = Kind::kRemove;
  Range range;               // What is emptied, unmapped or moved.
  uint64_t destination = 0;  // kRemap.
  // kRemap: the call went on to unmap the source, as it does unless it is told to keep that.
  bool source_unmapped = false;
  // A page of `range` that was registered before any event in the log, as one that is away was.
  std::optional<uint64_t> witness;
  Fd child;  // kFork: the child's userfaultfd, and what the child does not get.
  std::vector<Range> not_inherited;

  Range target() const { return {destination, destination + range.size()}; }
  bool unmaps() const { return kind == Kind::kUnmap || source_unmapped; }

  template <typename Index>
  void ApplyTo(Index& index) const {
    if (kind == Kind::kRemap) return index.Move(range, destination);
    index.Erase(range);
  }
};

using PageSet = std::set<uint64_t>;

// How many events are waiting to be read. Linux does not always show what a thread waits for.
struct QueueLength {
  size_t at_least = 0;
  size_t at_most = 0;
  bool one_thread = false;  // Besides the agent.
};

class EventLog {
 public:
  using Apply = std::function<void(const MemoryEvent&)>;

  // What is known of the address space besides its events.
  struct Evidence {
    // Whether, after the events applied so far, a range is known to be mapped.
    std::function<bool(Range)> occupied;
    // What is registered of InDoubt(), now that all the events have happened.
    PageSet registered;
  };

  // `queued_behind` matters for kRemap: how many more events were queued once every call that was
  // under way had got as far as its next.
  void Add(MemoryEvent event, std::optional<QueueLength> queued_behind = {});

  // Mappings were registered while events were outstanding, perhaps where those say "unmapped".
  void NoteRegistration() { registered_meanwhile_ = true; }

  // While it is fenced, the one mapping that may move was there before any event that is to come.
  void SetFenced(bool fenced) { fenced_ = fenced; }

  bool empty() const { return entries_.empty(); }
  bool has_fork() const;

  // The pages by whose fate it can tell in which order the events happened.
  PageSet InDoubt() const;
  // Empties the log into `apply`, and returns the events in that order.
  std::vector<MemoryEvent> Replay(const Evidence& evidence, const Apply& apply);

 private:
  struct Entry {
    MemoryEvent event;
    bool counted = false;
    // The entries after this one and before these were surely, or perhaps, under way beside it.
    size_t surely_until = 0;
    size_t perhaps_until = 0;
    bool begun = false;
    bool applied = false;

    // The unmap that ends a move, which is left in the log without a range.
    bool IsPartOfAMove() const;
    bool Vacates() const;
  };
  class Replayer;

  // Null if the unmap that is about to be added is a call of its own.
  Entry* MoveThatEndsWith(Range unmapped);

  std::vector<Entry> entries_;
  bool has_remap_ = false;
  bool may_race_ = false;  // A move was counted in a process with several threads.
  bool registered_meanwhile_ = false;
  bool fenced_ = false;
};

}  // namespace truce
