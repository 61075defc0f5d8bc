#include "fs/store/directory/handle_cache.h"

#include <algorithm>

namespace truce {
namespace {

constexpr Duration kIdleTime = std::chrono::seconds(2);

Instant Now() { return std::chrono::steady_clock::now(); }

}  // namespace

HandleCache::HandleCache(int64_t descriptor_limit)
    : idle_{.capacity = std::clamp<size_t>(descriptor_limit / 8, 1, 512)},
      open_{.capacity = std::max<size_t>(descriptor_limit / 8 * 3, 1)},
      most_erased_(std::min<size_t>(descriptor_limit / 8, 4096)),
      closer_([this] {
        while (!AwaitExpired().empty()) continue;
      }) {}

HandleCache::~HandleCache() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  wake_.Signal();
  closer_.join();
}

HandlePtr HandleCache::Get(NodeId node) {
  const MutexLock lock(mutex_);
  const auto found = slots_.find(node);
  if (found == slots_.end()) return nullptr;
  Requeue(node, found->second);
  return found->second.handle;
}

void HandleCache::Put(NodeId node, HandlePtr handle) {
  Update(node, [&](Slot& slot, Closing&) {
    if (slot.handle == nullptr || slot.handle->level <= handle->level) slot.handle.swap(handle);
  });
}

bool HandleCache::Release(NodeId node) {
  bool released = false;
  Update(node, [&](Slot& slot, Closing& closing) {
    released = !slot.pinned && slot.opens == 0;
    if (released) closing.push_back(std::move(slot.handle));
  });
  return released;
}

void HandleCache::Erase(NodeId node, absl::FunctionRef<bool()> is_back) {
  Update(node, [&](Slot& slot, Closing& closing) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    if (is_back()) return;
    slot.opens = 0;
    if (!slot.pinned || erasures_ - erasures_done_ >= most_erased_) {
      return closing.push_back(std::move(slot.handle));
    }
    erased_.push_back(std::move(slot.handle));
    if (erasures_++ == erasures_done_) wake_.Signal();
  });
}

void HandleCache::FinishErasing() {
  const MutexLock lock(mutex_);
  for (const uint64_t wanted = erasures_; erasures_done_ < wanted;) erasure_done_.Wait(mutex_);
}

void HandleCache::Pin(NodeId node, HandlePtr handle) {
  Update(node, [&](Slot& slot, Closing&) {
    if (slot.handle == nullptr) slot.handle.swap(handle);
    slot.pinned = true;
  });
}

void HandleCache::Unpin(NodeId node) {
  Update(node, [](Slot& slot, Closing&) { slot.pinned = false; });
}

void HandleCache::NoteOpen(NodeId node) {
  Update(node, [](Slot& slot, Closing&) { ++slot.opens; });
}

void HandleCache::NoteClose(NodeId node) {
  Update(node, [](Slot& slot, Closing&) { slot.opens = std::max(slot.opens - 1, 0); });
}

bool HandleCache::IsOpen(NodeId node) {
  const MutexLock lock(mutex_);
  const auto found = slots_.find(node);
  return found != slots_.end() && found->second.opens > 0;
}

void HandleCache::Update(NodeId node, absl::FunctionRef<void(Slot&, Closing&)> change) {
  Closing closing;
  const MutexLock lock(mutex_);
  Slot& slot = slots_[node];
  change(slot, closing);
  Requeue(node, slot);
  if (slot.handle == nullptr && slot.opens == 0) slots_.erase(node);
  for (Queue* queue : {&idle_, &open_}) {
    if (queue->nodes.size() > queue->capacity) CloseOldest(*queue, closing);
  }
  if (!idle_.nodes.empty() && std::exchange(asleep_, false)) wake_.Signal();
}

void HandleCache::Requeue(NodeId node, Slot& slot) {
  Queue* const from = slot.queue;
  if (slot.handle == nullptr || slot.pinned) {
    if (from != nullptr) from->nodes.erase(slot.place);
    slot.queue = nullptr;
    return;
  }
  slot.queue = slot.opens > 0 ? &open_ : &idle_;
  slot.used = Now();
  std::list<NodeId>& to = slot.queue->nodes;
  if (from == nullptr) {
    slot.place = to.insert(to.end(), node);
  } else {
    to.splice(to.end(), from->nodes, slot.place);
  }
}

void HandleCache::CloseOldest(Queue& queue, Closing& closing) {
  const NodeId node = queue.nodes.front();
  Slot& slot = slots_.at(node);
  closing.push_back(std::move(slot.handle));
  Requeue(node, slot);
  if (slot.opens == 0) slots_.erase(node);
}

HandleCache::Closing HandleCache::AwaitExpired() {
  Closing closing;
  const MutexLock lock(mutex_);
  // The caller has closed what it got last time.
  erasures_done_ = erasures_ - erased_.size();
  erasure_done_.SignalAll();
  while (!stopping_ && closing.empty() && erased_.empty()) {
    asleep_ = idle_.nodes.empty();
    if (asleep_) {
      wake_.Wait(mutex_);
    } else {
      wake_.WaitFor(mutex_, kIdleTime / 2);
    }
    while (!idle_.nodes.empty() && slots_.at(idle_.nodes.front()).used + kIdleTime <= Now()) {
      CloseOldest(idle_, closing);
    }
  }
  closing.insert(closing.end(), erased_.begin(), erased_.end());
  erased_.clear();
  return closing;
}

}  // namespace truce
