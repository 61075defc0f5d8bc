// Writes out, in the background, data that had to go through a cache, and drops it from there.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <deque>
#include <thread>

#include "base/mutex.h"
#include "fs/store/handle.h"

namespace truce {

// A thread starts the writes of many files, waits for them together and drops their pages.
// The kernel reports a write error only once, so this class keeps it for Finish. Thread-safe.
class DropBehind {
 public:
  // How far the writes are taken: out of the kernel's cache, or out of the disk's too.
  enum class Through { kKernel, kDisk };

  DropBehind(Through through, Bytes max_bytes, size_t max_files);
  // Finishes all that was added.
  ~DropBehind();

  // Waits while too much is cached.
  void Add(HandlePtr file, Bytes cached);
  // Waits until what was added for the file has been written, and returns the first error in
  // writing it.
  Errno Finish(const FileId& file);
  Errno FinishAll();

  Bytes cached() const { return cached_; }

 private:
  struct Job {
    HandlePtr file;
    Bytes cached;
    uint64_t number = 0;
  };

  void Run();
  Errno WriteOut(const Handle& file) const;
  void Await(uint64_t number) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool Exceeds(int divisor) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const Through through_;
  const Bytes max_bytes_;
  const size_t max_files_;
  std::atomic<Bytes> cached_;

  Mutex mutex_;
  CondVar work_;
  CondVar progress_;
  std::deque<Job> jobs_ ABSL_GUARDED_BY(mutex_);  // Those in progress too.
  uint64_t added_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t awaited_ ABSL_GUARDED_BY(mutex_) = 0;  // Someone waits for the jobs up to this one.
  absl::flat_hash_map<FileId, Errno> failures_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::thread thread_;
};

}  // namespace truce
