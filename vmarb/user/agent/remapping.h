// Moves a mapping so that the pager knows the order of the move among other threads' calls.

#pragma once

#include <cstddef>

namespace truce::agent {

// mremap, with its result and errno.
void* Remap(void* from, size_t size, size_t new_size, int flags, void* to);

}  // namespace truce::agent
