// Takes pages out of this process, which only a thread inside it can do.

#pragma once

#include <span>

#include "vmarb/user/agent/system_call.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {

// Holding the userfaultfd here keeps a missing page from ever reading as zeros, whatever becomes of
// the pager.
class PageMover {
 public:
  explicit PageMover(Range staging) : staging_(staging) {}

  // A userfaultfd for this process, from /dev/userfaultfd if `device` is that.
  static Descriptor NewUserfault(const Descriptor& device);

  void Attach(Descriptor userfault, Descriptor pipe);
  void Detach() { Attach(Descriptor(), Descriptor()); }
  bool equipped() const { return userfault_.valid() && pipe_.valid(); }

  // Moves as much of `ranges` as it can to the staging area. Then writes one staging page to the
  // pipe for each page requested, moved or not. False if the pipe write fails.
  bool Take(std::span<const Range> ranges, std::span<PageFate, kRunPages> fates);
  // Empties the staging area.
  void Clear() const;

  static void Unshare(std::span<const Range> ranges);
  static void Discard(std::span<const Range> ranges);

  const Descriptor& userfault() const { return userfault_; }

 private:
  void Move(Range range, uint64_t destination, PageFate* fates) const;
  void UnregisterStaging() const;
  bool Splice(Range pages) const;

  Descriptor userfault_;
  Descriptor pipe_;
  const Range staging_;
};

}  // namespace truce::agent
