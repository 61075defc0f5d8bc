// Linux joins a new anonymous mapping to a like neighbour, but not to one that is registered with a
// userfaultfd. The two then stay apart for good, and mremap refuses a range that spans both. This
// does for such a range what mremap would have done without Truce.

#pragma once

#include <cstddef>

namespace truce::agent {

using RemapFunction = void*(void* from, size_t size, size_t new_size, int flags, void* to);

// Like mremap, with one call to `remap_one` for each mapping. It fails with EFAULT unless they are
// all private and anonymous, touch each other, and have the same protection.
void* RemapInPieces(void* from, size_t size, size_t new_size, int flags, void* to,
                    RemapFunction* remap_one);

}  // namespace truce::agent
