// The text that file jobs work on. Any line of it can be computed from its number.

#pragma once

#include <array>
#include <cstring>
#include <string_view>

#include "tools/bench/workloads/mix.h"

namespace truce {

using TextLine = std::array<char, 64>;  // With its newline.

// The text that grep looks for. It has a space, so it cannot occur in a random line.
inline constexpr std::string_view kNeedle = "a needle";
inline constexpr int64_t kLinesANeedle = 1000;

inline TextLine LineNumber(int64_t number) {
  // Each byte becomes one of the 64 characters from '0' on.
  constexpr uint64_t kEachByte = 0x0101010101010101;
  TextLine line;
  for (size_t i = 0; i < line.size(); i += sizeof(uint64_t)) {
    const uint64_t word = (Mix(number * line.size() + i) & kEachByte * 63) + kEachByte * '0';
    std::memcpy(&line[i], &word, sizeof word);
  }
  if (number % kLinesANeedle == 0) kNeedle.copy(&line[line.size() / 2], kNeedle.size());
  line.back() = '\n';
  return line;
}

}  // namespace truce
