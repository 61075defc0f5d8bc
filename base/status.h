// Errors that a person will read. A message names the thing, the cause and the remedy.

#pragma once

#include <absl/status/status.h>
#include <absl/status/statusor.h>
#include <fmt/core.h>

#include <cerrno>
#include <string>
#include <string_view>
#include <utility>

#define TRUCE_RETURN_IF_ERROR(expression)                               \
  do {                                                                  \
    if (absl::Status truce_status = (expression); !truce_status.ok()) { \
      return truce_status;                                              \
    }                                                                   \
  } while (false)

// TRUCE_ASSIGN_OR_RETURN(auto value, FunctionReturningStatusOr());
#define TRUCE_ASSIGN_OR_RETURN(target, expression) \
  TRUCE_ASSIGN_OR_RETURN_AS(TRUCE_JOIN(truce_result_, __LINE__), target, expression)

// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define TRUCE_ASSIGN_OR_RETURN_AS(result, target, expression) \
  auto result = (expression);                                 \
  if (!result.ok()) return result.status();                   \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)
#define TRUCE_JOIN(a, b) TRUCE_JOIN_EXPANDED(a, b)
#define TRUCE_JOIN_EXPANDED(a, b) a##b

namespace truce {

template <typename... Args>
absl::Status Error(fmt::format_string<Args...> format, Args&&... args) {
  return absl::FailedPreconditionError(fmt::format(format, std::forward<Args>(args)...));
}

// The system's text for an errno value.
std::string ErrnoText(int error);

// "<formatted text>: <the text of errno>". Call it straight after the call that failed.
template <typename... Args>
absl::Status ErrnoError(fmt::format_string<Args...> format, Args&&... args) {
  const int error = errno;
  return Error("{}: {}", fmt::format(format, std::forward<Args>(args)...), ErrnoText(error));
}

inline std::string_view MessageOf(const absl::Status& status) {
  return {status.message().data(), status.message().size()};
}

}  // namespace truce
