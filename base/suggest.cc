#include "base/suggest.h"

#include <absl/strings/ascii.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <numeric>

namespace truce {
namespace {

constexpr size_t kLongestName = 64;

// The fewest insertions, deletions, replacements and swaps of neighbours that make one the other.
size_t EditDistance(std::string_view from, std::string_view to) {
  std::vector<std::vector<size_t>> cost(from.size() + 1, std::vector<size_t>(to.size() + 1));
  std::iota(cost[0].begin(), cost[0].end(), 0);
  for (size_t i = 1; i <= from.size(); ++i) {
    cost[i][0] = i;
    for (size_t j = 1; j <= to.size(); ++j) {
      cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                             cost[i - 1][j - 1] + (from[i - 1] == to[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1]) {
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost.back().back();
}

}  // namespace

std::optional<std::string_view> NearestName(std::string_view unknown,
                                            const std::vector<std::string_view>& names) {
  if (names.empty() || unknown.size() > kLongestName) return std::nullopt;
  const std::string word = absl::AsciiStrToLower(std::string(unknown));
  const auto distance = [&](std::string_view name) { return EditDistance(word, name); };
  const std::string_view nearest = std::ranges::min(names, {}, distance);
  if (distance(nearest) * 3 <= nearest.size()) return nearest;
  return std::nullopt;
}

std::string Suggest(std::string_view unknown, const std::vector<std::string_view>& names) {
  if (const auto nearest = NearestName(unknown, names)) {
    return fmt::format("did you mean {:?}?", *nearest);
  }
  return fmt::format("there are {}", fmt::join(names, ", "));
}

}  // namespace truce
