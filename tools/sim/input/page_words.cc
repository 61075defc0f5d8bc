#include "tools/sim/input/page_words.h"

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <fmt/core.h>

#include <algorithm>

namespace truce::sim {

std::optional<uint64_t> ParsePageNumber(std::string_view word, bool hex) {
  if (word.starts_with("0x") || word.starts_with("0X")) {
    return ParseDigits<uint64_t>(word.substr(2), 16);
  }
  if (word.ends_with(".0")) word.remove_suffix(2);
  return hex ? ParseDigits<uint64_t>(word, 16) : ParseDigits<uint64_t>(word, 10);
}

std::string WhyNotPageNumber(std::string_view word, bool hex) {
  if (!word.empty() && std::ranges::all_of(word, absl::ascii_isdigit)) {
    return QuotedWord(word) + " does not fit in 64 bits";
  }
  const bool may_be_hex = !hex && ParsePageNumber(word, true);
  return QuotedWord(word) + " is not a page number" +
         (may_be_hex ? "; if the trace is in hexadecimal, pass --hex" : "");
}

// Encodes the letter in the low byte, and the digits above it as a decimal number with a 1 in
// front, which preserves their leading zeros.
std::optional<uint64_t> ParsePageName(std::string_view word) {
  constexpr size_t kLongestName = 16;
  if (word.empty() || word.size() > kLongestName || !absl::ascii_isalpha(word[0])) {
    return std::nullopt;
  }
  uint64_t digits = 1;
  for (const char digit : word.substr(1)) {
    if (!absl::ascii_isdigit(digit)) return std::nullopt;
    digits = digits * 10 + (digit - '0');
  }
  return digits << 8 | word[0];
}

std::string FormatPageName(uint64_t page) {
  std::string name = std::to_string(page >> 8);
  name[0] = static_cast<char>(page & 0xFF);
  return name;
}

bool LooksHexadecimal(std::span<const std::string_view> words) {
  constexpr size_t kShortestAddress = 4;
  size_t addresses = 0;
  size_t with_letters = 0;
  for (const std::string_view word : words) {
    if (word.size() < kShortestAddress || !ParseDigits<uint64_t>(word, 16)) continue;
    ++addresses;
    if (std::ranges::any_of(word, absl::ascii_isalpha)) ++with_letters;
  }
  return with_letters >= 2 && with_letters * 4 >= addresses && addresses * 2 >= words.size();
}

bool StartsComment(std::string_view text) {
  if (!text.starts_with('#')) return text.starts_with("//");
  constexpr std::string_view kErrors[] = {"#N/A",   "#REF!", "#VALUE!", "#DIV/0!",
                                          "#NAME?", "#NUM!", "#NULL!"};
  return std::ranges::none_of(kErrors,
                              [&](std::string_view error) { return text.starts_with(error); });
}

std::string QuotedWord(std::string_view word) {
  constexpr size_t kLongestShown = 32;
  return fmt::format(R"("{}{}")", absl::CHexEscape(std::string(word.substr(0, kLongestShown))),
                     word.size() > kLongestShown ? "..." : "");
}

std::string_view Trimmed(std::string_view text) {
  for (size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view space : {" ", "\t", "\xC2\xA0", "\x1A"}) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

}  // namespace truce::sim
