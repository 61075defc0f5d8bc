// Help for someone who has mistyped a name.

#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace truce {

// The one of `names` that `unknown` is probably a mistyping of, if any.
std::optional<std::string_view> NearestName(std::string_view unknown,
                                            const std::vector<std::string_view>& names);

// "did you mean ...?" if one of `names` is close to `unknown`, else a list of them.
std::string Suggest(std::string_view unknown, const std::vector<std::string_view>& names);

}  // namespace truce
