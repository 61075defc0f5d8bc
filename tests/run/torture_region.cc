#include "tests/run/torture_region.h"

#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstring>

namespace truce::torture {
namespace {

constexpr size_t kWords = kPage / sizeof(uint64_t);

uint64_t WordOf(Stamp stamp, size_t index) {
  if (stamp == 0) return 0;
  const uint64_t seed = (uint64_t{stamp} << 16 | (stamp >> 31 != 0 ? index % 4 : index));
  const uint64_t mixed = seed * 0x9e3779b97f4a7c15;
  return index == 0 ? stamp : (mixed ^ mixed >> 29) * 0xbf58476d1ce4e5b9;
}

}  // namespace

void Fail(const char* what) {
  dprintf(STDERR_FILENO, "torture: process %d: %s (errno %d)\n", getpid(), what, errno);
  _exit(1);
}

void FillPage(std::byte* page, Stamp stamp) {
  auto* words = reinterpret_cast<uint64_t*>(page);
  for (size_t i = 0; i < kWords; ++i) words[i] = WordOf(stamp, i);
}

bool PageHolds(const std::byte* page, Stamp stamp) {
  const auto* words = reinterpret_cast<const uint64_t*>(page);
  uint64_t difference = 0;
  for (size_t i = 0; i < kWords; ++i) difference |= words[i] ^ WordOf(stamp, i);
  return difference == 0;
}

void Region::Write(size_t first, size_t count, Stamp first_stamp) {
  for (size_t i = 0; i < count; ++i) {
    stamps[first + i] = first_stamp == 0 ? 0 : first_stamp + i;
    FillPage(page(first + i), stamps[first + i]);
  }
}

void Region::Check(size_t first, size_t count, const char* after) const {
  for (size_t i = first; i < first + count; ++i) {
    if (PageHolds(page(i), stamps[i])) continue;
    const Stamp found = *reinterpret_cast<const Stamp*>(page(i));
    size_t end = i + 1;
    while (end < first + count && !PageHolds(page(end), stamps[end])) ++end;
    dprintf(STDERR_FILENO,
            "torture: page %zu of %zu at %p starts with %#x, and should be %#x; %zu more follow\n",
            i, pages(), page(i), found, stamps[i], end - i - 1);
    Fail(after);
  }
}

}  // namespace truce::torture
