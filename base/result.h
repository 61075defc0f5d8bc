// Errors that a program will read: the errno values that file operations answer with. They cost
// no allocation, which matters because ENOENT is an everyday answer.

#pragma once

#include <cerrno>
#include <concepts>
#include <optional>
#include <type_traits>
#include <utility>

#include "base/check.h"

// Returns the error, if the Errno that `expression` gives is one.
#define TRUCE_TRY(expression) TRUCE_TRY_AT(__LINE__, expression)
#define TRUCE_TRY_AT(line, expression) TRUCE_TRY_ON(line, expression)
#define TRUCE_TRY_ON(line, expression)                                                      \
  do {                                                                                      \
    if (const ::truce::Errno truce_errno_##line = (expression); !truce_errno_##line.ok()) { \
      return truce_errno_##line;                                                            \
    }                                                                                       \
  } while (false)

// TRUCE_TRY_ASSIGN(auto value, FunctionReturningResult());
#define TRUCE_TRY_ASSIGN(target, expression) TRUCE_TRY_ASSIGN_AT(__LINE__, target, expression)
#define TRUCE_TRY_ASSIGN_AT(line, target, expression) TRUCE_TRY_ASSIGN_ON(line, target, expression)
// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define TRUCE_TRY_ASSIGN_ON(line, target, expression)              \
  auto truce_tried_##line = (expression);                          \
  if (!truce_tried_##line.ok()) return truce_tried_##line.error(); \
  target = *std::move(truce_tried_##line)
// NOLINTEND(bugprone-macro-parentheses)

namespace truce {

// Success, or an errno value.
class [[nodiscard]] Errno {
 public:
  constexpr Errno() = default;
  constexpr explicit Errno(int code) : code_(code) {}

  // The error of the system call that has just failed.
  static Errno Last() { return Errno(errno != 0 ? errno : EIO); }
  // The outcome of a system call that returned `result`, negative on failure.
  static Errno Of(std::signed_integral auto result) { return result < 0 ? Last() : Errno(); }

  constexpr bool ok() const { return code_ == 0; }
  constexpr int code() const { return code_; }
  constexpr void Ignore() const {}

  friend constexpr bool operator==(Errno, Errno) = default;

 private:
  int code_ = 0;
};

inline constexpr Errno kOk;

// A value, or the error that stands in its place.
template <typename T>
class [[nodiscard]] Result {
 public:
  // NOLINTBEGIN(google-explicit-constructor): functions return either one plainly.
  template <std::convertible_to<T> U = T>
  Result(U&& value) : value_(std::forward<U>(value)) {}
  Result(Errno error) : error_(error) { TRUCE_CHECK(!error.ok()); }
  // NOLINTEND(google-explicit-constructor)

  bool ok() const { return value_.has_value(); }
  // kOk if there is a value.
  Errno error() const { return error_; }

  // These require ok().
  T& operator*() & { return *operator->(); }
  const T& operator*() const& { return *operator->(); }
  T&& operator*() && { return std::move(*operator->()); }
  T* operator->() {
    TRUCE_CHECK(ok());
    return &*value_;
  }
  const T* operator->() const {
    TRUCE_CHECK(ok());
    return &*value_;
  }

 private:
  std::optional<T> value_;
  Errno error_;
};

}  // namespace truce
