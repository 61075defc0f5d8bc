#pragma once

#include <fmt/format.h>

#include <string>
#include <system_error>

namespace truce::library {

// Thrown inside the library. The C functions turn it into a result and truce_last_error.
struct Failure {
  int code = 0;
  std::string reason;
};

template <typename... Args>
[[noreturn]] void Fail(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Failure{code, fmt::format(format, std::forward<Args>(args)...)};
}

// "cannot WHAT: " and the text of the code.
[[noreturn]] inline void FailTo(const char* what, int code) {
  Fail(code, "cannot {}: {}", what, std::generic_category().message(code));
}

}  // namespace truce::library
