#include "tools/cli/bench_values.h"

#include <absl/strings/numbers.h>

namespace truce {

absl::StatusOr<int> ParseCount(const std::string& text) {
  constexpr int kLargestCount = 100'000;
  int count = 0;
  if (absl::SimpleAtoi(text, &count) && count >= 1 && count <= kLargestCount) return count;
  return Error("{:?} is not a count from 1 to {}", text, kLargestCount);
}

absl::StatusOr<Duration> ParsePause(std::string_view text) {
  TRUCE_ASSIGN_OR_RETURN(const Duration time, ParseDuration(text));
  if (time == kForever) return Error("{:?} is too long: a wait must end", text);
  return time;
}

absl::StatusOr<Bytes> ParseSizeOr(const std::optional<std::string>& text, Bytes otherwise) {
  return text ? ParseSize(*text) : otherwise;
}

}  // namespace truce
