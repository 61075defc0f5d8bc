#pragma once

#include "base/units.h"

namespace truce {

// Why a process is asked for pages: to free frames, or to have inactive pages ready for that.
enum class Need { kFrames, kInactivePages };

// A process, as reclaim sees it.
class PageSource {
 public:
  virtual ~PageSource() = default;

  // Brings last_ran and mapped up to date.
  virtual void Sample(Instant now) = 0;
  virtual Instant last_ran() const = 0;
  virtual Frames mapped() const = 0;
  // Whether GiveWay can be expected to yield anything.
  virtual bool CanGive(Instant now) const = 0;
  // Works towards having one more run in the EvictedPageStore. Call it again until that is so.
  virtual void GiveWay(Need need, Instant now) = 0;
};

}  // namespace truce
