// Parses the words of a text trace: page numbers, page names and comments.

#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace truce::sim {

// Empty unless all of `digits` is one number that fits in the type.
template <typename Integer>
std::optional<Integer> ParseDigits(std::string_view digits, int base = 10) {
  Integer value = 0;
  const char* end = digits.data() + digits.size();
  const auto [stop, error] = std::from_chars(digits.data(), end, value, base);
  return error == std::errc() && stop == end ? std::optional(value) : std::nullopt;
}

// "42", "0x2a", "42.0" as a spreadsheet writes it, or with `hex`, "2a".
std::optional<uint64_t> ParsePageNumber(std::string_view word, bool hex);
// For a word that ParsePageNumber has refused.
std::string WhyNotPageNumber(std::string_view word, bool hex);

// A letter, which digits may follow: "A", "p12". Each name has a page of its own.
std::optional<uint64_t> ParsePageName(std::string_view word);
std::string FormatPageName(uint64_t page);

// Whether these are plainly hexadecimal addresses, written without 0x.
bool LooksHexadecimal(std::span<const std::string_view> words);

// Whether a comment starts here. A spreadsheet's error values, such as "#N/A", are not comments.
bool StartsComment(std::string_view text);

// A word as an error shows it: in quotes, escaped and not too long.
std::string QuotedWord(std::string_view word);

// Without the spaces around it, no-break ones included.
std::string_view Trimmed(std::string_view text);

}  // namespace truce::sim
