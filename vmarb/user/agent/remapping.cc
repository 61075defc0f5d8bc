// Puts a Fence around the two ways in which libc moves a mapping.

#include <dlfcn.h>
#include <malloc.h>
#include <sys/mman.h>

#include <cstdarg>

#include "vmarb/user/agent/fence.h"
#include "vmarb/user/agent/lifecycle.h"

// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" void* __libc_realloc(void* block, size_t size);

namespace truce::agent {
namespace {

// The function that the program would have called without the agent.
template <typename Function>
class Next {
 public:
  explicit constexpr Next(const char* name) : name_(name) {}

  Function* get() {
    if (function_ == nullptr) function_ = reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name_));
    return function_;
  }

 private:
  const char* name_;
  std::atomic<Function*> function_ = nullptr;
};

constinit Next<void*(void*, size_t, size_t, int, ...)> next_mremap("mremap");
constinit Next<void*(void*, size_t)> next_realloc("realloc");

// Later, dlsym could wait for a lock, or wipe an error that the program has yet to read.
__attribute__((constructor)) void LookUpEarly() {
  next_mremap.get();
  next_realloc.get();
}

// Of glibc's blocks, only those that are a mapping of their own end where a page does.
bool LibcWouldRemap(void* block, size_t size) {
  if (block == nullptr || size == 0) return false;
  const size_t usable = malloc_usable_size(block);
  const bool is_mapping = (reinterpret_cast<uint64_t>(block) + usable) % kPageSize == 0;
  // It asks for at most this much more than the size, and leaves alone what has the right pages.
  constexpr size_t kOverhead = 32;
  return is_mapping && (size + kOverhead > usable || size + kPageSize <= usable + kOverhead);
}

}  // namespace
}  // namespace truce::agent

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {

void* mremap(void* from, size_t size, size_t new_size, int flags, ...) noexcept {
  using namespace truce::agent;
  va_list list;
  va_start(list, flags);
  void* to = (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) != 0 ? va_arg(list, void*) : nullptr;
  va_end(list);
  const auto call = [&] { return next_mremap.get()(from, size, new_size, flags, to); };
  if (!HasSeveralThreads() || !HasAgent()) return call();
  const Fence fence(SharedWithAgent());
  return call();
}

// Other allocators come to mremap above. glibc's takes a short cut.
void* realloc(void* block, size_t size) noexcept {
  using namespace truce::agent;
  const auto next = next_realloc.get();
  if (next != __libc_realloc || !HasSeveralThreads() || !LibcWouldRemap(block, size) ||
      !HasAgent()) {
    return next(block, size);
  }
  const Fence fence(SharedWithAgent());
  return next(block, size);
}

}  // extern "C"
#pragma GCC visibility pop
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
