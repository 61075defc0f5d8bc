#pragma once

// Stops the process if an invariant is broken, in every build: continuing could corrupt data.
#define TRUCE_CHECK(condition) \
  ((condition) ? static_cast<void>(0) : ::truce::CheckFailed(#condition, __FILE__, __LINE__))

namespace truce {

[[noreturn]] void CheckFailed(const char* condition, const char* file, int line);

}  // namespace truce
