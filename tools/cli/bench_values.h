// The values of the options of `truce bench`.

#pragma once

#include <absl/strings/str_split.h>

#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "base/unit_text.h"

namespace truce {

// At least 1.
absl::StatusOr<int> ParseCount(const std::string& text);

// A finite duration: "inf" is an error.
absl::StatusOr<Duration> ParsePause(std::string_view text);

absl::StatusOr<Bytes> ParseSizeOr(const std::optional<std::string>& text, Bytes otherwise);

// A comma-separated list.
template <typename T>
absl::StatusOr<std::vector<T>> ParseList(const std::string& list,
                                         absl::StatusOr<T> (*parse)(std::string_view)) {
  std::vector<T> values;
  for (const absl::string_view text : absl::StrSplit(list, ',')) {
    TRUCE_ASSIGN_OR_RETURN(values.emplace_back(), parse(std::string(text)));
  }
  return values;
}

}  // namespace truce
