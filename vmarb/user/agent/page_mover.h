// Takes pages out of this process, which only a thread inside it can do.

#pragma once

#include <array>
#include <span>

#include "vmarb/user/agent/system_call.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// Holding the userfaultfd and the fork gate here keeps a missing page from ever reading as zeros,
// whatever becomes of the pager.
class PageMover {
 public:
  explicit PageMover(Range staging) : staging_(staging) {}

  // A userfaultfd for this process, from /dev/userfaultfd if `device` is that.
  static Descriptor NewUserfault(const Descriptor& device);

  void Attach(Descriptor userfault, Descriptor fork_gate, Descriptor pipe);
  void Detach() { Attach(Descriptor(), Descriptor(), Descriptor()); }
  bool equipped() const { return userfault_.valid() && fork_gate_.valid() && pipe_.valid(); }

  // Moves as much of `ranges` as it can to the staging area. Then writes one staging page to the
  // pipe for each page requested, moved or not. False if the pipe write fails.
  bool Take(std::span<const Range> ranges, std::span<PageFate, kRunPages> fates);
  // Moves pages of the staging area, from index `first` on, back to `destination`. False if an
  // event stopped it.
  bool Return(uint32_t first, Range destination, std::span<PageFate, kRunPages> fates) const;
  // Empties the staging area.
  void Clear() const;

  static void Unshare(std::span<const Range> ranges);
  static void Discard(std::span<const Range> ranges);

  std::array<int, 2> userfaults() const { return {userfault_.get(), fork_gate_.get()}; }

 private:
  // False if an event stopped it.
  bool Move(Range range, uint64_t destination, PageFate* fates) const;
  void UnregisterStaging() const;
  bool Splice(Range pages) const;

  Descriptor userfault_;
  Descriptor fork_gate_;
  Descriptor pipe_;
  const Range staging_;
};

}  // namespace truce::agent
