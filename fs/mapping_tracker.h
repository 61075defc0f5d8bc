// Decides when a file needs OriginalPages: while a program could change it through a mapping of the
// mount, and another could write to it in the store.
//
// Originals take memory and time. So they are not kept while an OpenGate shows that no other
// process has the file open. Without the privilege for that, they are kept whenever the file is
// open for reading and writing.

#pragma once

#include <atomic>
#include <functional>

#include "base/mutex.h"
#include "cache/cached_file.h"
#include "fs/original_pages.h"
#include "fs/stored_file.h"
#include "fs/watch/open_gate.h"

namespace truce {

// What the trackers of one mount share.
struct MappingContext {
  bool others_can_write = false;
  OpenGate gate;
  std::atomic<int64_t> bytes_of_originals = 0;
};

// Thread-safe. Its lock is first in the lock order, and is held while the kernel drops pages. So a
// request that holds page locks may call only the accessors.
class MappingTracker {
 public:
  MappingTracker(MappingContext& context, CachedFile& cached, StoredFile& stored)
      : context_(context),
        cached_(cached),
        stored_(stored),
        originals_(context.bytes_of_originals) {}

  bool can_be_mapped() const { return opens_ > 0; }
  OriginalPages& originals() { return originals_; }

  // Counts the opens through which the file can be mapped for writing.
  void AddOpen() ABSL_LOCKS_EXCLUDED(mutex_);
  void RemoveOpen() ABSL_LOCKS_EXCLUDED(mutex_);
  // Another process is opening the file in the store.
  void NoteOutsideOpen() ABSL_LOCKS_EXCLUDED(mutex_);
  // Stops keeping originals once the other processes have closed the file. Call it every second.
  void Review() ABSL_LOCKS_EXCLUDED(mutex_);
  // Frees the originals, by having the kernel drop its pages.
  void FreeOriginals() ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  // Changes the count of opens, unless this is the first or the last. It takes no lock: requests
  // that wait for `mutex_` could fill the kernel's queue, and so block the writes that a drop
  // needs.
  bool CountBesideOthers(int change);
  void StartKeepingOriginals() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  MappingContext& context_;
  CachedFile& cached_;
  StoredFile& stored_;
  OriginalPages originals_;
  Mutex mutex_;
  std::atomic<int> opens_ = 0;  // Changes from or to 0 only under `mutex_`.
  int reviews_alone_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace truce
