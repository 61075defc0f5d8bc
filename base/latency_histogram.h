#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <functional>

namespace truce {

// A histogram of latencies. A plain value, with no lock.
struct LatencyHistogram {
  // The upper bound of each bucket but the last, in nanoseconds.
  static constexpr std::array<int64_t, 11> kBounds = {
      25'000,    50'000,     100'000,    250'000,     500'000,      1'000'000,
      2'500'000, 10'000'000, 50'000'000, 250'000'000, 1'000'000'000};

  void Add(int64_t nanoseconds) {
    ++counts[std::ranges::lower_bound(kBounds, nanoseconds) - kBounds.begin()];
    total_microseconds += nanoseconds / 1000;
  }
  LatencyHistogram& operator+=(const LatencyHistogram& other) {
    std::ranges::transform(counts, other.counts, counts.begin(), std::plus());
    total_microseconds += other.total_microseconds;
    return *this;
  }
  bool operator==(const LatencyHistogram&) const = default;

  std::array<int64_t, kBounds.size() + 1> counts{};  // Each wait is in one bucket.
  int64_t total_microseconds = 0;
};

}  // namespace truce
