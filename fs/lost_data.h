// The record of data that a mount accepted and could not keep.

#pragma once

#include <atomic>

#include "base/result.h"
#include "base/status.h"

namespace truce {

// A loss is never forgotten, so that every later sync and the unmount report it. Thread-safe.
class LostData {
 public:
  // Files were removed from the store, by somebody else, while they had dirty data.
  void NoteRemovedFiles(int count) { removed_files_ += count; }
  // A store that fails to sync may drop the data, and report success the next time.
  void NoteSyncOutcome(Errno outcome) {
    if (!outcome.ok()) sync_error_.store(outcome);
  }

  // A DataLoss error, if anything has been lost or may have been.
  absl::Status Check() const {
    if (const int count = removed_files_; count > 0) {
      return absl::DataLossError(
          fmt::format("{} file{} left the store before the last writes got there", count,
                      count == 1 ? "" : "s"));
    }
    if (const Errno error = sync_error_; !error.ok()) {
      return absl::DataLossError(
          fmt::format("written data may have been lost, as the store once failed to sync: {}",
                      ErrnoText(error.code())));
    }
    return absl::OkStatus();
  }

 private:
  std::atomic<int> removed_files_ = 0;
  std::atomic<Errno> sync_error_;
};

}  // namespace truce
