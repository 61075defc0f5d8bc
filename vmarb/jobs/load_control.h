// When the working sets of several jobs exceed the budget, each spends its time paging in what the
// others have pushed out. Load control holds back (delays the page-ins of) all but one of them, the
// lowest penalty first, and lets them take turns.

#pragma once

#include <span>

#include "base/units.h"

namespace truce {

struct JobLoad {
  Duration penalty{};
  Frames recent_page_ins;  // During the last period.
  bool held_back = false;
  Instant since;  // When it was last held back or resumed.
};

inline constexpr Duration kLoadPeriod = std::chrono::milliseconds(500);
// No job waits longer than this at a time, and none runs for less than kShortestRun in between.
inline constexpr Duration kLongestHold = std::chrono::seconds(3);
inline constexpr Duration kShortestRun = std::chrono::seconds(1);
// A job that pages in less than this in a period is not thrashing.
inline constexpr Frames kThrashing = ToFrames(MiB(4));

// Call once a period. `overcommitted` says that in this period programs were paged out to make room
// for other programs, because the cache had nothing left to give.
void ControlLoad(std::span<JobLoad* const> jobs, bool overcommitted, Instant now);

}  // namespace truce
