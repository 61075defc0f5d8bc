// The clock for file times, and comparisons of them.

#pragma once

#include <ctime>

namespace truce {

// The time that the kernel would give a file that is changed now. It is in order with the times of
// files on every local filesystem, which CLOCK_REALTIME is not: that runs up to a tick ahead.
timespec FileTimeNow();

constexpr bool IsSameTime(timespec a, timespec b) {
  return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}
constexpr bool IsEarlier(timespec a, timespec b) {
  return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}
constexpr timespec LaterOf(timespec a, timespec b) { return IsEarlier(a, b) ? b : a; }

}  // namespace truce
