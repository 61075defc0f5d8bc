#include "tools/sim/lists.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <cmath>

#include "base/unit_text.h"
#include "tools/sim/input/page_words.h"

namespace truce::sim {
namespace {

constexpr int64_t kMostInARange = 1000;
constexpr size_t kMostRuns = 20000;
constexpr int64_t kPointsOfACurve = 16;

// `parse` gives the values of one item of the list.
template <typename T>
absl::StatusOr<std::vector<T>> ParseEach(std::string_view option, const Request::List& list,
                                         auto parse) {
  std::vector<T> values;
  for (const std::string& text : list) {
    const std::vector<std::string> items = absl::StrSplit(text, ',', absl::SkipWhitespace());
    if (items.empty()) return Error("{} needs a value", option);
    for (const std::string& item : items) {
      const absl::StatusOr<std::vector<T>> parsed = parse(Trimmed(item));
      if (!parsed.ok()) return Error("{}: {}", option, MessageOf(parsed.status()));
      for (const T& value : *parsed) {
        if (std::ranges::count(values, value) == 0) values.push_back(value);
      }
      if (values.size() > kMostRuns) return Error("{} has more than {} values", option, kMostRuns);
    }
  }
  return values;
}

absl::StatusOr<int64_t> ParseAtLeast(std::string_view text, int64_t least) {
  const std::optional<int64_t> number = ParseDigits<int64_t>(text);
  if (number && *number >= least) return *number;
  return Error("{} is not a whole number from {} up", QuotedWord(text), least);
}

// Every multiple of `grain` if they are few, and otherwise evenly spaced on a logarithmic scale.
std::vector<int64_t> CurvePoints(int64_t first, int64_t last, int64_t grain) {
  std::vector<int64_t> points = {first};
  const int64_t grains = (last - first) / grain;
  const int64_t steps = grains <= 2 * kPointsOfACurve ? grains : kPointsOfACurve - 1;
  for (int64_t i = 1; i < steps; ++i) {
    const double ratio =
        std::pow(static_cast<double>(last) / first, static_cast<double>(i) / steps);
    const int64_t point =
        steps == grains ? first + i * grain : std::llround(ratio * first / grain) * grain;
    points.push_back(std::clamp(point, first, last));
  }
  points.push_back(last);
  return points;
}

// `parse` reads one number, which is positive.
absl::StatusOr<std::vector<int64_t>> ParseRange(std::string_view text, int64_t grain, auto parse) {
  const size_t dots = text.find("..");
  TRUCE_ASSIGN_OR_RETURN(const int64_t first, parse(text.substr(0, dots)));
  if (dots == std::string_view::npos) return std::vector{first};
  const std::string_view rest = text.substr(dots + 2);
  const size_t colon = rest.find(':');
  TRUCE_ASSIGN_OR_RETURN(const int64_t last, parse(rest.substr(0, colon)));
  if (last < first) return Error("the range {} runs backwards", QuotedWord(text));
  if (colon == std::string_view::npos) return CurvePoints(first, last, first < grain ? 1 : grain);

  TRUCE_ASSIGN_OR_RETURN(const int64_t step, parse(rest.substr(colon + 1)));
  if ((last - first) / step >= kMostInARange) {
    return Error("the range {} has more than {} values", QuotedWord(text), kMostInARange);
  }
  std::vector<int64_t> points;
  for (int64_t i = 0; i <= (last - first) / step; ++i) points.push_back(first + i * step);
  return points;
}

absl::StatusOr<int64_t> ParsePositiveSize(std::string_view text) {
  TRUCE_ASSIGN_OR_RETURN(const Bytes size, ParseSize(text));
  if (size == Bytes(0)) return Error("{} is no memory at all", QuotedWord(text));
  return size.count();
}

absl::StatusOr<std::vector<double>> ParseShare(std::string_view text) {
  const bool percent = text.ends_with('%');
  const std::pair<std::string, std::string> parts = absl::StrSplit(
      std::string(text.substr(0, text.size() - (percent ? 1 : 0))), absl::MaxSplits('/', 1));
  double share = 0;
  double whole = 1;
  if (absl::SimpleAtod(parts.first, &share) &&
      (parts.second.empty() || absl::SimpleAtod(parts.second, &whole))) {
    share /= percent ? whole * 100 : whole;
    if (share >= 0 && share <= 1) return std::vector{share};
  }
  return Error("{} is not a share of the frames; write one such as 2% or 2/3", QuotedWord(text));
}

}  // namespace

absl::StatusOr<std::vector<const PolicyKind*>> ParsePolicies(const Request::List& list,
                                                             bool with_offline) {
  using Kinds = std::vector<const PolicyKind*>;
  const auto parse = [&](std::string_view name) -> absl::StatusOr<Kinds> {
    Kinds kinds;
    for (const PolicyKind& kind : PolicyKinds()) {
      if (kind.offline && !with_offline) continue;
      if (name == "all" || FindPolicy(name) == &kind) kinds.push_back(&kind);
    }
    if (!kinds.empty()) return kinds;
    return Error("there is no policy {}{}; choose from {}, or all", QuotedWord(name),
                 with_offline ? "" : " for a mount", PolicyNames(with_offline));
  };
  return ParseEach<const PolicyKind*>("--policy", list, parse);
}

absl::StatusOr<std::vector<int64_t>> ParseFrameCounts(const Request::List& list) {
  return ParseEach<int64_t>("--frames", list, [](std::string_view text) {
    return ParseRange(text, 1, [](std::string_view number) { return ParseAtLeast(number, 1); });
  });
}

absl::StatusOr<std::vector<Bytes>> ParseMemorySizes(const Request::List& list) {
  const auto parse = [](std::string_view text) {
    return ParseRange(text, MiB(1).count(), ParsePositiveSize);
  };
  TRUCE_ASSIGN_OR_RETURN(const auto counts, ParseEach<int64_t>("--memory", list, parse));
  return std::vector<Bytes>(counts.begin(), counts.end());
}

absl::StatusOr<std::vector<Duration>> ParsePenalties(const Request::List& list) {
  const auto parse = [](std::string_view text) -> absl::StatusOr<std::vector<Duration>> {
    TRUCE_ASSIGN_OR_RETURN(const Duration penalty, ParseDuration(text));
    return std::vector{penalty};
  };
  return ParseEach<Duration>("--penalty", list, parse);
}

absl::StatusOr<std::vector<double>> ParseInactiveShares(const Request::List& list) {
  return ParseEach<double>("--inactive", list, ParseShare);
}

absl::Status CheckRuns(size_t combinations) {
  if (combinations <= kMostRuns) return absl::OkStatus();
  return Error("the options make {} combinations; at most {} are run", combinations, kMostRuns);
}

absl::StatusOr<int64_t> ParseCount(std::string_view option, const Request::Value& text,
                                   int64_t least, int64_t otherwise) {
  if (!text) return otherwise;
  const absl::StatusOr<int64_t> count = ParseAtLeast(*text, least);
  if (!count.ok()) return Error("{}: {}", option, MessageOf(count.status()));
  return *count;
}

}  // namespace truce::sim
