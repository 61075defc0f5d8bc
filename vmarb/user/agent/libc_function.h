// Looks up the libc functions that the agent wraps.

#pragma once

#include <dlfcn.h>

#include <atomic>

namespace truce::agent {

// The function that the program would have called without the agent.
template <typename Function>
class LibcFunction {
 public:
  explicit constexpr LibcFunction(const char* name) : name_(name) {}

  // Call it once when the agent is loaded. A later dlsym could wait for a lock, or clear a dlerror
  // that the program has yet to read.
  Function* get() {
    if (function_ == nullptr) function_ = reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name_));
    return function_;
  }

 private:
  const char* name_;
  std::atomic<Function*> function_ = nullptr;
};

using CloneFunction = int(int (*)(void*), void*, int, void*, ...);
extern LibcFunction<CloneFunction> libc_clone;

}  // namespace truce::agent
