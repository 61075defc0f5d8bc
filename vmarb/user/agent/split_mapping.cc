#include "vmarb/user/agent/split_mapping.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "vmarb/user/agent/proc_file.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::agent {
namespace {

constexpr int kMoveThere = MREMAP_MAYMOVE | MREMAP_FIXED;

constexpr uint64_t WholePages(uint64_t size) {
  return (size + kPageSize - 1) / kPageSize * kPageSize;
}

void* Pointer(uint64_t address) { return reinterpret_cast<void*>(address); }

void* FailWith(int error) {
  errno = error;
  return MAP_FAILED;
}

// Calls `visit` with the part of `range` in each mapping, in order, while it returns true. True if
// it got to the end, through mappings that are all alike. `visit` may move its piece elsewhere.
template <typename Visit>
bool ForEachPiece(Range range, Visit visit) {
  constexpr size_t kAccessLength = 3;
  constexpr char kPrivateAnonymous[] = "p 00000000 00:00 0 ";
  std::array<char, kAccessLength> access{};
  ForEachLine("/proc/thread-self/maps", [&](const char* line) {
    const uint64_t begin = ParseNumber(line, 16);
    const uint64_t end = ParseNumber(++line, 16);
    if (end <= range.begin) return true;
    if (access[0] == '\0') std::memcpy(access.data(), line + 1, kAccessLength);
    const bool alike = std::memcmp(access.data(), line + 1, kAccessLength) == 0 &&
                       std::strncmp(line + 1 + kAccessLength, kPrivateAnonymous,
                                    sizeof(kPrivateAnonymous) - 1) == 0;
    if (begin > range.begin || !alike || !visit(range.Clip({begin, end}))) return false;
    range.begin = end;
    return !range.empty();
  });
  return range.empty();
}

// Moves `source` to `target`, and makes its last piece longer by `growth`. Returns the address up
// to which it has moved.
uint64_t MovePieces(Range source, uint64_t target, uint64_t growth, int flags,
                    RemapFunction* remap_one) {
  uint64_t moved_up_to = source.begin;
  ForEachPiece(source, [&](Range piece) {
    const uint64_t new_size = piece.size() + (piece.end == source.end ? growth : 0);
    if (remap_one(Pointer(piece.begin), piece.size(), new_size, flags,
                  Pointer(target + (piece.begin - source.begin))) == MAP_FAILED) {
      return false;
    }
    moved_up_to = piece.end;
    return true;
  });
  return moved_up_to;
}

}  // namespace

void* RemapInPieces(void* from, size_t size, size_t new_size, int flags, void* to,
                    RemapFunction* remap_one) {
  const int saved_errno = errno;
  size = WholePages(size);
  new_size = WholePages(new_size);
  const auto begin = reinterpret_cast<uint64_t>(from);
  const Range kept = {begin, begin + std::min(size, new_size)};
  const uint64_t growth = new_size - kept.size();
  Range last;
  const bool alike = ForEachPiece(kept, [&](Range piece) {
    last = piece;
    return true;
  });
  if (!alike || last.empty() || last == kept) return FailWith(EFAULT);

  if ((flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) == 0) {
    if (remap_one(Pointer(last.begin), last.size(), last.size() + growth, 0, nullptr) !=
        MAP_FAILED) {
      return from;
    }
    if ((flags & MREMAP_MAYMOVE) == 0) return MAP_FAILED;
  }

  const long target = (flags & MREMAP_FIXED) != 0
                          ? reinterpret_cast<long>(to)
                          : Call(SYS_mmap, to, new_size, PROT_NONE,
                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (target < 0) return FailWith(ENOMEM);
  // The source stays mapped until all has moved, so that no other thread is given those addresses
  // while a failure could still send the pieces back. The last piece moves separately, because
  // MREMAP_DONTUNMAP cannot grow a mapping.
  const Range before_last = {begin, last.begin};
  const uint64_t moved_up_to =
      MovePieces(before_last, target, 0, kMoveThere | MREMAP_DONTUNMAP, remap_one);
  if (moved_up_to != last.begin || MovePieces(last, target + before_last.size(), growth,
                                              kMoveThere | flags, remap_one) != last.end) {
    const uint64_t moved = moved_up_to - begin;
    if (moved > 0)
      MovePieces(Range::OfPages(target, moved / kPageSize), begin, 0, kMoveThere | MREMAP_DONTUNMAP,
                 remap_one);
    if ((flags & MREMAP_FIXED) == 0) Call(SYS_munmap, target, new_size);
    return FailWith(ENOMEM);
  }
  if ((flags & MREMAP_DONTUNMAP) == 0) Call(SYS_munmap, begin, before_last.size());
  if (size > kept.size()) Call(SYS_munmap, kept.end, size - kept.size());
  errno = saved_errno;
  return Pointer(target);
}

}  // namespace truce::agent
