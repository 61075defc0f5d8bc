#include "fs/store/volume/core/inode_table.h"

#include <algorithm>

namespace truce::volume {

Result<Inode> InodeTable::Acquire(NodeId node) {
  {
    const MutexLock lock(mutex_);
    Slot& slot = slots_[node];
    ++slot.references;
    if (slot.inode) return *slot.inode;
  }
  const Result<Inode> loaded = Load(node);
  {
    const MutexLock lock(mutex_);
    Slot& slot = slots_[node];
    if (!slot.inode && loaded.ok()) slot.inode = *loaded;
    Account();
    if (slot.inode) return *slot.inode;
  }
  Release(node, 1);
  return loaded.error();
}

bool InodeTable::Release(NodeId node, uint64_t references) {
  const MutexLock lock(mutex_);
  const auto found = slots_.find(node);
  if (node == kRootNode || found == slots_.end()) return false;
  Slot& slot = found->second;
  slot.references -= std::min(references, slot.references);
  if (slot.references > 0) return false;
  const bool ended = slot.inode && slot.inode->links == 0;
  slots_.erase(found);
  Account();
  return ended;
}

Result<Inode> InodeTable::Get(NodeId node) const {
  const MutexLock lock(mutex_);
  const auto found = slots_.find(node);
  if (found == slots_.end() || !found->second.inode) return Errno(ESTALE);
  return *found->second.inode;
}

void InodeTable::Set(NodeId node, const Inode& inode, uint64_t references) {
  const MutexLock lock(mutex_);
  Slot& slot = slots_[node];
  slot.inode = inode;
  slot.references += references;
  Account();
}

Result<Inode> InodeTable::Load(NodeId node) {
  const Result<std::string> record = index_.Get(Key(Table::kInode, node));
  if (!record.ok()) return record.error().code() == ENOENT ? Errno(ESTALE) : record.error();
  TRUCE_TRY_ASSIGN(const Inode inode, DecodeInode(*record));
  if (inode.links == 0) return Errno(ESTALE);
  return inode;
}

void InodeTable::Account() {
  constexpr size_t kSlotBytes = sizeof(Slot) + 4 * sizeof(void*);
  if (slots_.bucket_count() > 1024 && slots_.size() < slots_.bucket_count() / 8) slots_.rehash(0);
  memory_ = Bytes(
      static_cast<int64_t>(slots_.size() * kSlotBytes + slots_.bucket_count() * sizeof(void*)));
}

}  // namespace truce::volume
