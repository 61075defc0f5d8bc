// Linux merges a new anonymous mapping with a compatible neighbour, unless the neighbour is
// registered with a userfaultfd. The two then stay separate, and mremap refuses a range that spans
// both. For such a range, this file does what mremap would have done without Truce.

#pragma once

#include <cstddef>

namespace truce::agent {

using RemapFunction = void*(void* from, size_t size, size_t new_size, int flags, void* to);

// Like mremap, with one call to `remap_one` for each mapping. It fails with EFAULT unless they are
// all private and anonymous, touch each other, and have the same protection.
void* RemapInPieces(void* from, size_t size, size_t new_size, int flags, void* to,
                    RemapFunction* remap_one);

}  // namespace truce::agent
