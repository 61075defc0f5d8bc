#pragma once

#include <cstdint>

namespace truce {

// A number that looks random, and is the same for the same `index`: data that can be checked
// without being kept.
constexpr uint64_t Mix(uint64_t index) {
  constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;  // 2^64 over the golden ratio.
  uint64_t value = (index + 1) * kOdd;
  value = (value ^ value >> 32) * kOdd;
  value = (value ^ value >> 29) * kOdd;
  return value ^ value >> 32;
}

}  // namespace truce
