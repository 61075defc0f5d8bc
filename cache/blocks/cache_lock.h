// The name of the cache lock, for clang's thread-safety analysis.

#pragma once

#include <absl/base/thread_annotations.h>

namespace truce {

// Each cache has one lock, which Residency::Lock takes. It guards all blocks, the replacement state
// and the state of every file. Many objects reach that lock by different paths, which clang cannot
// tell to be the same, so annotations name this empty stand-in instead.
class ABSL_LOCKABLE CacheLock {};
inline CacheLock cache_lock;

}  // namespace truce
