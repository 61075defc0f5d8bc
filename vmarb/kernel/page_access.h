// What the kernel can tell and do about another process's pages. It plays the part of Mach's pmap.
//
// The kernel moves the pages and preserves their contents, so a mistake above this interface can
// cost a program a page fault, but cannot corrupt its data.

#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "base/units.h"

namespace truce {

struct AddressRange {
  uint64_t size() const { return end - begin; }
  bool Contains(AddressRange other) const { return begin <= other.begin && other.end <= end; }

  uint64_t begin = 0;
  uint64_t end = 0;
};

// A private anonymous mapping that has pages in RAM, and that the kernel would swap.
struct SwappableMapping {
  Frames unreferenced() const { return resident - referenced; }

  AddressRange range;
  Frames resident;
  // The kernel gives only this sum of the reference bits, not the bit of each page.
  Frames referenced;
};

class PageAccess {
 public:
  virtual ~PageAccess() = default;

  // The CPU time of all its threads, or nothing once it has ended. While this does not advance, the
  // process touches no page. A running thread's time is added only at each scheduler tick.
  virtual std::optional<Duration> CpuTime() = 0;
  // The same, after waiting for one scheduler tick.
  virtual std::optional<Duration> CpuTimeAfterTick() = 0;

  // In order of address. This walks all the page tables, at some 25 ms for each GiB.
  virtual std::vector<SwappableMapping> Mappings() = 0;
  // The pages of `range` that are in RAM and mapped only here. Empty if it is too large to look at.
  virtual std::optional<Frames> PrivatePages(AddressRange range) = 0;

  // These two skip pages that another process maps too.
  virtual void ClearReferences(std::span<const AddressRange> ranges) = 0;
  // Returns how many pages went to swap.
  virtual Frames PageOut(AddressRange range) = 0;
};

}  // namespace truce
