// Recognizes programs that read one file after another, as grep -r and compilers do.

#pragma once

#include <sys/types.h>

#include <algorithm>
#include <array>

#include "base/mutex.h"

namespace truce {

// A walker's next file is best sent with the answer to its open. Whether it reads that file we
// never hear, so it has to prove itself again now and then. Thread-safe, with a leaf lock.
class Walkers {
 public:
  // The thread has asked for the start of a file.
  void NoteRead(pid_t thread) {
    const MutexLock lock(mutex_);
    Walker& walker = WalkerOf(thread);
    if (walker.thread != thread) walker = {.thread = thread};
    walker.credit = walker.next_credit;
    walker.next_credit = std::clamp(walker.next_credit * 4, 1, kMostCredit);
  }

  // Whether the thread is likely to read the file that it is opening.
  bool TakeCredit(pid_t thread) {
    const MutexLock lock(mutex_);
    Walker& walker = WalkerOf(thread);
    if (walker.thread != thread || walker.credit == 0) return false;
    --walker.credit;
    return true;
  }

 private:
  static constexpr int kMostCredit = 128;

  struct Walker {
    pid_t thread = 0;
    int credit = 0;
    int next_credit = 0;
  };

  Walker& WalkerOf(pid_t thread) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    return walkers_[static_cast<size_t>(thread) % walkers_.size()];
  }

  Mutex mutex_;
  std::array<Walker, 32> walkers_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
