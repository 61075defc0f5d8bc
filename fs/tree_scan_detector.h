// Recognizes programs that read one file after another, as grep -r and compilers do.

#pragma once

#include <sys/types.h>

#include <algorithm>
#include <array>

#include "base/mutex.h"

namespace truce {

// When such a thread opens a small file, sending the content at once saves a READ request. But then
// we never learn whether it read the file. So each READ earns a number of such preloads, and when
// they are used up the thread has to send another. Thread-safe, with a leaf lock.
class TreeScanDetector {
 public:
  // The thread has asked for the start of a file.
  void NoteRead(pid_t thread) {
    const MutexLock lock(mutex_);
    Reader& reader = ReaderOf(thread);
    if (reader.thread != thread) reader = {.thread = thread};
    reader.credit = reader.next_credit;
    reader.next_credit = std::clamp(reader.next_credit * 4, 1, kMostCredit);
  }

  // Whether the thread is likely to read the file that it is opening.
  bool TakeCredit(pid_t thread) {
    const MutexLock lock(mutex_);
    Reader& reader = ReaderOf(thread);
    if (reader.thread != thread || reader.credit == 0) return false;
    --reader.credit;
    return true;
  }

 private:
  static constexpr int kMostCredit = 128;

  struct Reader {
    pid_t thread = 0;
    int credit = 0;
    int next_credit = 0;
  };

  Reader& ReaderOf(pid_t thread) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    return readers_[static_cast<size_t>(thread) % readers_.size()];
  }

  Mutex mutex_;
  std::array<Reader, 32> readers_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce
