// The parts of the interface of Linux 6.8 that older headers lack.

#pragma once

#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#include <cstdint>

namespace truce::abi {

inline constexpr uint64_t kFeatureWpAsync = 1U << 15;
inline constexpr uint64_t kFeatureMove = 1U << 16;

inline constexpr int kDontNeedLocked = 24;
// These two came with Linux 6.13.
inline constexpr int kGuardInstall = 102;
inline constexpr int kGuardRemove = 103;

struct Move {
  uint64_t destination;
  uint64_t source;
  uint64_t length;
  uint64_t mode;
  int64_t moved;
};
inline constexpr unsigned long kMove = _IOWR(UFFDIO, 0x05, Move);

struct Poison {
  uffdio_range range;
  uint64_t mode;
  int64_t updated;
};
inline constexpr unsigned long kPoison = _IOWR(UFFDIO, 0x08, Poison);

inline constexpr uint64_t kPageIsWpAllowed = 1U << 0;
inline constexpr uint64_t kPageIsWritten = 1U << 1;
inline constexpr uint64_t kPageIsFile = 1U << 2;
inline constexpr uint64_t kPageIsPresent = 1U << 3;
inline constexpr uint64_t kPageIsSwapped = 1U << 4;
inline constexpr uint64_t kPageIsZero = 1U << 5;

struct PageRegion {
  uint64_t start;
  uint64_t end;
  uint64_t categories;
};

struct PagemapScan {
  uint64_t size;
  uint64_t flags;
  uint64_t start;
  uint64_t end;
  uint64_t walk_end;
  uint64_t regions;
  uint64_t region_capacity;
  uint64_t max_pages;
  uint64_t category_inverted;
  uint64_t category_mask;
  uint64_t category_anyof_mask;
  uint64_t return_mask;
};
inline constexpr unsigned long kPagemapScan = _IOWR('f', 16, PagemapScan);

}  // namespace truce::abi
