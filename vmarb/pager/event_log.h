// Puts the changes to an address space back into the order in which they happened.
//
// A thread reports munmap and mremap only after it has let go of the address space. So another
// thread can be given the addresses that it vacated, and report that first. No page can be supplied
// while any report is outstanding, so the log gathers events until none is, and then sorts them by
// one principle: addresses are vacated before they are filled, and a mapping moves before the
// place where it was is unmapped.

#pragma once

#include <functional>
#include <vector>

#include "base/fd.h"
#include "vmarb/protocol/agent_messages.h"

namespace truce {

struct MemoryEvent {
  enum class Kind { kRemove, kUnmap, kRemap, kFork };

  Kind kind = Kind::kRemove;
  Range range;               // What is emptied, unmapped or moved.
  uint64_t destination = 0;  // kRemap.
  Fd child;                  // kFork: the child's userfaultfd, and what the child does not get.
  std::vector<Range> not_inherited;

  Range target() const { return {destination, destination + range.size()}; }
};

class EventLog {
 public:
  // `queued_behind` matters for kRemap: how many more events were queued while it was still under
  // way. Their threads cannot have known its destination.
  void Add(MemoryEvent event, int queued_behind = 0);

  // Mappings were registered while events were outstanding, perhaps where those say "unmapped".
  void NoteRegistration() { registered_meanwhile_ = true; }

  bool empty() const { return entries_.empty(); }

  // Empties the log into `apply`. `occupied` says whether, after the events applied so far, a range
  // is known to be mapped.
  void Replay(const std::function<void(MemoryEvent&)>& apply,
              const std::function<bool(Range)>& occupied);

 private:
  struct Entry {
    MemoryEvent event;
    size_t concurrent_until =
        0;  // The entries after this one and before that overlapped it in time.
    // mremap follows its event with an unmap of the source, unless it was told to keep that.
    bool source_unmapped = false;
    bool done = false;

    bool Vacates() const;
  };
  class Replayer;

  std::vector<Entry> entries_;
  bool has_remap_ = false;
  bool registered_meanwhile_ = false;
};

}  // namespace truce
