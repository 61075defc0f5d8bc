#include "base/unit_text.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <cmath>
#include <optional>

namespace truce {
namespace {

using std::chrono_literals::operator""h;
using std::chrono_literals::operator""min;
using std::chrono_literals::operator""s;
using std::chrono_literals::operator""ms;

// Leaves room to add a few amounts without overflow: 1 EiB, or 36 years.
constexpr double kLargestCount = 0x1p60;

struct TimeUnit {
  std::string_view name;
  Duration length;
};
constexpr std::array<TimeUnit, 5> kTimeUnits = {
    {{"d", 24h}, {"h", 1h}, {"m", 1min}, {"s", 1s}, {"ms", 1ms}}};

// A number and the letters after it, in lower case.
struct Term {
  double number = 0;
  std::string unit;
};

void SkipSpaces(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
}

std::optional<Term> TakeTerm(std::string_view& text) {
  SkipSpaces(text);
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789."));
  Term term;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), term.number);
  if (error != std::errc() || end != digits.end()) return std::nullopt;
  text.remove_prefix(digits.size());
  SkipSpaces(text);
  while (!text.empty() && std::isalpha(static_cast<unsigned char>(text.front())) != 0) {
    term.unit += static_cast<char>(std::tolower(text.front()));
    text.remove_prefix(1);
  }
  SkipSpaces(text);
  return term;
}

std::optional<double> BytesPer(std::string_view unit) {
  if (unit.empty() || unit == "b") return 1;
  const size_t power = std::string_view("kmgtp").find(unit.front());
  const std::string_view rest = unit.substr(1);
  if (power == std::string_view::npos) return std::nullopt;
  if (!rest.empty() && rest != "b" && rest != "i" && rest != "ib") return std::nullopt;
  return std::pow(1024.0, power + 1);
}

std::optional<Duration> LengthOf(std::string_view unit) {
  if (unit == "min") return 1min;
  if (unit == "sec") return 1s;
  const auto* found = std::ranges::find(kTimeUnits, unit, &TimeUnit::name);
  if (found == kTimeUnits.end()) return std::nullopt;
  return found->length;
}

}  // namespace

absl::StatusOr<Bytes> ParseSize(std::string_view text) {
  std::string_view rest = text;
  const std::optional<Term> term = TakeTerm(rest);
  const std::optional<double> scale = term ? BytesPer(term->unit) : std::nullopt;
  if (!scale || !rest.empty()) {
    return Error("{:?} is not a size; write one such as 384M or 2GiB", text);
  }
  const double bytes = term->number * *scale;
  if (bytes > kLargestCount) return Error("the size {:?} is too large", text);
  return Bytes(std::llround(bytes));
}

absl::StatusOr<Duration> ParseDuration(std::string_view text) {
  if (text == "inf" || text == "infinity") return kForever;
  std::string_view rest = text;
  double nanoseconds = 0;
  for (bool first = true; first || !rest.empty(); first = false) {
    const std::optional<Term> term = TakeTerm(rest);
    const bool bare = term && first && rest.empty() && term->unit.empty();
    const std::optional<Duration> length = term ? LengthOf(bare ? "s" : term->unit) : std::nullopt;
    if (!length) return Error("{:?} is not a time; write one such as 0, 90s, 20m or inf", text);
    nanoseconds += term->number * static_cast<double>(length->count());
  }
  if (nanoseconds > kLargestCount) return Error("the time {:?} is too long; write inf", text);
  return Duration(std::llround(nanoseconds));
}

std::string FormatSize(Bytes size) {
  constexpr std::array kNames = {"B", "KiB", "MiB", "GiB", "TiB", "PiB"};
  auto value = static_cast<double>(size.count());
  size_t unit = 0;
  for (; std::abs(value) >= 1024 && unit + 1 < kNames.size(); ++unit) value /= 1024;
  return fmt::format("{:g} {}", std::round(value * 10) / 10, kNames[unit]);
}

std::string FormatDuration(Duration duration) {
  if (duration == kForever) return "inf";
  std::string text;
  for (const TimeUnit& unit : kTimeUnits) {
    if (duration < unit.length) continue;
    text += fmt::format("{}{}", duration / unit.length, unit.name);
    duration %= unit.length;
  }
  return text.empty() ? "0" : text;
}

}  // namespace truce
