// A slab is anonymous memory of the size and alignment of a huge page. One fault for a huge page
// costs far less than 512 faults for small ones.

#pragma once

#include <cstddef>

#include "base/units.h"

namespace truce {

inline constexpr int64_t kSlabSize = MiB(2).count();

// Address space for `count` slabs, to be given back with munmap. Null if there is none. What is
// touched there gets small pages.
std::byte* MapSlabs(int64_t count);

// Makes a slab that has never been touched resident, if the kernel has a huge page for it.
void PopulateSlab(std::byte* slab);

// Gives the memory of some pages back to the kernel, and keeps their addresses.
void Vacate(std::byte* pages, int64_t size);

}  // namespace truce
