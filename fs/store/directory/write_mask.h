// Hides the changes that write-back makes to a file's mtime and ctime.

#pragma once

#include <optional>

#include "base/mutex.h"
#include "fs/store/store.h"

namespace truce {

// Writing sets mtime and ctime to now. The store puts mtime back afterwards, but nothing can put
// ctime back, and neither should show in between. Thread-safe.
class WriteMask {
 public:
  // Held by whoever changes the file's data or attributes, so that the times and mode that a write
  // restores are still the current ones.
  Mutex& changing() { return changing_; }

  // From now on the file shows these times.
  void Begin(const WriteTimes& shown);
  // The write left the file with this real ctime. Any later change shows.
  void End(timespec real_ctime);
  void Clear();

  void Apply(Attributes& attributes) const;

 private:
  Mutex changing_;
  mutable Mutex mutex_;
  std::optional<WriteTimes> shown_ ABSL_GUARDED_BY(mutex_);
  std::optional<timespec> real_ctime_ ABSL_GUARDED_BY(mutex_);  // Unset during a write.
};

}  // namespace truce
