// Keeps the bytes of the index's log that a full disk has refused, until there is room again.
//
// RocksDB has applied a batch before its bytes reach the log, and cannot take it back. If they were
// dropped, no later batch could ever be made durable, and what programs have written since would be
// lost even though the disk has room again.

#pragma once

#include <atomic>
#include <cstdint>
#include <deque>
#include <functional>
#include <string>
#include <string_view>

#include "base/mutex.h"
#include "base/result.h"

namespace truce::volume {

// Thread-safe.
class LogBacklog {
 public:
  // Appends `bytes` to a log file, and returns how many need no retry. Fewer than all means that
  // the disk is full. `late` is true for bytes that have waited in the backlog.
  using Appender = std::function<size_t(std::string_view bytes, bool late)>;

  // Appends at once if it can, but never ahead of earlier bytes.
  void Append(const Appender& append, std::string_view bytes);
  // Tries again. ENOSPC if any bytes are left.
  Errno Drain();
  // Goes up whenever bytes are left waiting.
  uint64_t refusals() const { return refusals_; }

 private:
  struct Piece {
    Appender append;
    std::string bytes;
  };

  Errno DrainLocked() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Mutex mutex_;
  std::deque<Piece> pieces_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> waiting_ = false;  // Whether there are pieces.
  std::atomic<uint64_t> refusals_ = 0;
};

}  // namespace truce::volume
