// The two ways in which libc moves a mapping: mremap, and realloc of a large block.

#include "vmarb/user/agent/remapping.h"

#include <malloc.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdarg>

#include "vmarb/user/agent/agent_thread.h"
#include "vmarb/user/agent/libc_function.h"
#include "vmarb/user/agent/split_mapping.h"

// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" [[gnu::weak, gnu::visibility("default")]] void* __libc_realloc(void* block, size_t size);

namespace truce::agent {
namespace {

constinit LibcFunction<void*(void*, size_t, size_t, int, ...)> libc_mremap("mremap");
constinit LibcFunction<void*(void*, size_t)> libc_realloc("realloc");

[[gnu::constructor]] void LookUpRemappingCalls() {
  libc_mremap.get();
  libc_realloc.get();
}

// Makes a call that may move the mapping at `source`. If any of its pages are evicted, the
// pager applies all earlier events before the call, and applies the move before we return the
// new address.
template <typename Move>
void* MoveInTurn(Range source, Move move) {
  const Pause pause;
  if (!state.pages_evicted || !HasAgent()) return move();
  const MailboxLock lock;
  const bool carries_evicted = lock.Ask({ProgramRequest::Kind::kBeforeRemap, source});
  void* result = move();
  if (carries_evicted) lock.Ask({ProgramRequest::Kind::kAfterRemap});
  return result;
}

void* RemapOne(void* from, size_t size, size_t new_size, int flags, void* to) {
  const auto begin = reinterpret_cast<uint64_t>(from);
  return MoveInTurn({begin, begin + size},
                    [&] { return libc_mremap.get()(from, size, new_size, flags, to); });
}

// From Linux 6.17 on, such a call moves one mapping after another. It fails at the first that is
// registered with a userfaultfd, and leaves the earlier ones moved.
bool MayMoveSeveralMappings(void* from, size_t size, size_t new_size, int flags, void* to) {
  const auto range = [size](void* address) {
    return Range{reinterpret_cast<uint64_t>(address), reinterpret_cast<uint64_t>(address) + size};
  };
  return (flags & ~MREMAP_DONTUNMAP) == (MREMAP_MAYMOVE | MREMAP_FIXED) && size == new_size &&
         (range(from).begin | range(to).begin) % kPageSize == 0 && !range(from).Overlaps(range(to));
}

// A range that covers the mapping of a glibc heap block, or an empty one if the block has no
// mapping of its own. Only a block with its own mapping ends on a page boundary. The range includes
// the header and any alignment padding before the block.
Range MappingOfBlock(void* block) {
  constexpr uint64_t kHeaderSize = 16;
  const auto address = reinterpret_cast<uint64_t>(block);
  const uint64_t end = address + malloc_usable_size(block);
  if (end % kPageSize != 0) return {};
  const uint64_t alignment = address & -address;
  const uint64_t before = alignment <= kHeaderSize ? kHeaderSize : alignment + kPageSize;
  return {address - std::min(before, address), end};
}

// True if realloc to `size` needs the same number of pages, so that glibc will not call mremap.
bool KeepsItsPages(Range mapping, const void* block, size_t size) {
  constexpr uint64_t kMostPadding = 32;
  const uint64_t end = reinterpret_cast<uint64_t>(block) + size;
  return end + kMostPadding <= mapping.end && end > mapping.end - kPageSize;
}

}  // namespace

void* Remap(void* from, size_t size, size_t new_size, int flags, void* to) {
  const int saved_errno = errno;
  if (state.ever_attached && MayMoveSeveralMappings(from, size, new_size, flags, to)) {
    void* moved = RemapInPieces(from, size, new_size, flags, to, RemapOne);
    if (moved != MAP_FAILED || errno != EFAULT) return moved;
    errno = saved_errno;
  }
  void* result = RemapOne(from, size, new_size, flags, to);
  if (result != MAP_FAILED || errno != EFAULT || !state.ever_attached) return result;
  errno = saved_errno;
  return RemapInPieces(from, size, new_size, flags, to, RemapOne);
}

}  // namespace truce::agent

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {

void* mremap(void* from, size_t size, size_t new_size, int flags, ...) noexcept {
  va_list list;
  va_start(list, flags);
  void* to = (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) != 0 ? va_arg(list, void*) : nullptr;
  va_end(list);
  return truce::agent::Remap(from, size, new_size, flags, to);
}

// Other allocators call the mremap wrapper above, but glibc's realloc bypasses it.
void* realloc(void* block, size_t size) noexcept {
  using namespace truce::agent;
  const auto next = libc_realloc.get();
  if (next != __libc_realloc || block == nullptr || size == 0) return next(block, size);
  const truce::Range mapping = MappingOfBlock(block);
  if (mapping.empty() || KeepsItsPages(mapping, block, size)) return next(block, size);
  return MoveInTurn(mapping, [&] { return next(block, size); });
}

}  // extern "C"
#pragma GCC visibility pop
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
