// Amounts of memory and time, as types that cannot be mixed up.

#pragma once

#include <chrono>
#include <compare>
#include <cstdint>

namespace truce {

// A signed count of one unit. Negative amounts are debts and differences.
template <typename Unit>
class Amount {
 public:
  constexpr Amount() = default;
  constexpr explicit Amount(int64_t count) : count_(count) {}

  constexpr int64_t count() const { return count_; }

  constexpr Amount& operator+=(Amount other) { return *this = *this + other; }
  constexpr Amount& operator-=(Amount other) { return *this = *this - other; }
  friend constexpr Amount operator+(Amount a, Amount b) { return Amount(a.count_ + b.count_); }
  friend constexpr Amount operator-(Amount a, Amount b) { return Amount(a.count_ - b.count_); }
  friend constexpr Amount operator*(Amount a, int64_t n) { return Amount(a.count_ * n); }
  friend constexpr Amount operator/(Amount a, int64_t n) { return Amount(a.count_ / n); }
  friend constexpr auto operator<=>(Amount, Amount) = default;

 private:
  int64_t count_ = 0;
};

using Bytes = Amount<struct ByteUnit>;
using Frames = Amount<struct FrameUnit>;

inline constexpr int64_t kFrameSize = 4096;

constexpr Bytes KiB(int64_t n) { return Bytes(n << 10); }
constexpr Bytes MiB(int64_t n) { return Bytes(n << 20); }
constexpr Bytes GiB(int64_t n) { return Bytes(n << 30); }

constexpr Bytes ToBytes(Frames frames) { return Bytes(frames.count() * kFrameSize); }
// The frames that it takes to hold `bytes`.
constexpr Frames ToFrames(Bytes bytes) {
  return Frames((bytes.count() + kFrameSize - 1) / kFrameSize);
}

using Duration = std::chrono::nanoseconds;
// On the monotonic clock, which all processes of a machine share.
using Instant = std::chrono::steady_clock::time_point;

inline constexpr Duration kForever = Duration::max();
inline constexpr Instant kNever = Instant::max();

// `instant + delay` for a delay that is not negative, stopping at kNever.
constexpr Instant After(Instant instant, Duration delay) {
  return instant > kNever - delay ? kNever : instant + delay;
}

constexpr double ToSeconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

}  // namespace truce
