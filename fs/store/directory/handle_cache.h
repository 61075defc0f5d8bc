// A bounded cache of open descriptors, by node.

#pragma once

#include <list>
#include <thread>
#include <unordered_map>
#include <vector>

#include "base/mutex.h"
#include "fs/store/handle.h"

namespace truce {

// Thread-safe. A handle that nobody uses is closed after a moment, so that it keeps no deleted
// file's space and no submount busy.
class HandleCache {
 public:
  // Takes five eighths of `descriptor_limit` at most, not counting pinned handles.
  explicit HandleCache(int64_t descriptor_limit);
  ~HandleCache();

  // Null if there is none.
  HandlePtr Get(NodeId node);
  // Keeps `handle`, unless the node has one of a higher level.
  void Put(NodeId node, HandlePtr handle);
  // Closes the node's handle, unless it is pinned or a program has the file open. Says if it did.
  bool Release(NodeId node);
  // Drops the handle of a forgotten node. Closing the last handle of a deleted file frees its
  // blocks, which may wait for the disk. So that happens in the background, while there are
  // descriptors to spare. Does nothing if `is_back`, which is asked under the cache's lock, says
  // that the node is in use again.
  void Erase(NodeId node, absl::FunctionRef<bool()> is_back);
  // Returns when all handles that were erased so far are closed.
  void FinishErasing();

  // A pinned handle stays: it is the only way to a file that has no name.
  void Pin(NodeId node, HandlePtr handle);
  void Unpin(NodeId node);

  // The handle of a file that a program has open stays for as long as there is room.
  void NoteOpen(NodeId node);
  void NoteClose(NodeId node);
  bool IsOpen(NodeId node);

 private:
  struct Queue {
    std::list<NodeId> nodes;  // The least recently used comes first.
    size_t capacity = 0;
  };
  struct Slot {
    HandlePtr handle;
    int opens = 0;
    bool pinned = false;
    Instant used;
    Queue* queue = nullptr;  // Null if the handle is pinned or missing.
    std::list<NodeId>::iterator place;
  };
  // Closing can take long, so handles are collected under the lock and closed after it.
  using Closing = std::vector<HandlePtr>;

  // Changes the node's slot, and then moves it to the right queue.
  void Update(NodeId node, absl::FunctionRef<void(Slot&, Closing&)> change);
  void Requeue(NodeId node, Slot& slot) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void CloseOldest(Queue& queue, Closing& closing) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Waits for handles that are erased, or idle too long. Returns none when the cache is destroyed.
  Closing AwaitExpired();

  Mutex mutex_;
  CondVar wake_;
  std::unordered_map<NodeId, Slot> slots_ ABSL_GUARDED_BY(mutex_);
  Queue idle_ ABSL_GUARDED_BY(mutex_);
  Queue open_ ABSL_GUARDED_BY(mutex_);
  const size_t most_erased_;
  Closing erased_ ABSL_GUARDED_BY(mutex_);
  // Counts of erased handles: all so far, and those of them that are closed.
  uint64_t erasures_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t erasures_done_ ABSL_GUARDED_BY(mutex_) = 0;
  CondVar erasure_done_;
  bool asleep_ ABSL_GUARDED_BY(mutex_) = false;  // The closer waits with no deadline.
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::thread closer_;
};

}  // namespace truce
