// A job's swap: one file without a name, in slots of a run each. The file is sparse, so a slot
// takes only the space of what is in it.

#pragma once

#include <cstdint>
#include <deque>
#include <span>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/mutex.h"

namespace truce {

// Use it from one thread. Writes are asynchronous, and run in order on the object's own thread.
// Buffers and sizes are in whole pages, and nothing stays in the kernel's cache.
class SwapFile {
 public:
  using Slot = uint32_t;

  explicit SwapFile(Fd file);
  // Finishes the write in progress, and drops the rest.
  ~SwapFile();

  // `data` stays as it is until the write is reported.
  Slot StartWrite(std::span<const std::byte> data);
  // The errno, or 0, of each write that has ended since the last call, oldest first.
  std::vector<int> FinishedWrites();
  // Readable when FinishedWrites has something to report.
  int event_fd() const { return finished_event_.get(); }

  bool Read(Slot slot, size_t first_page, std::span<std::byte> out) const;

  // These give the space back to the filesystem.
  void Discard(Slot slot, size_t first_page, size_t pages);
  void Free(Slot slot);

 private:
  struct Operation {
    off_t offset = 0;
    size_t size = 0;
    const std::byte* data = nullptr;  // Null to punch a hole.
  };

  void Enqueue(const Operation& operation);
  void Work();
  int Write(const Operation& operation) const;
  void DropCached(off_t offset, size_t size) const;

  const Fd file_;
  const bool direct_;
  const Fd finished_event_;
  std::vector<Slot> free_slots_;
  Slot slots_ = 0;

  Mutex mutex_;
  CondVar has_work_;
  std::deque<Operation> queue_ ABSL_GUARDED_BY(mutex_);
  std::vector<int> finished_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::thread worker_;
};

}  // namespace truce
