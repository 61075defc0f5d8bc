#include "fs/inode_table.h"

namespace truce {
namespace {

// A FUSE inode and a dentry.
constexpr Bytes kKernelNodeSize = KiB(1);
constexpr Bytes kLongestCachedListing = KiB(256);
// Listing a directory takes two requests, and the time of one more for every three names or so.
constexpr int64_t kRequestsForAListing = 2;
constexpr int64_t kListingWorthARequest = 128;
// Forgetting a file drops its data, so one with this much cached is left to pageout.
constexpr Frames kWorthKeeping = ToFrames(KiB(64));

bool IsIdle(const FileNode& file) { return !file.is_open() && file.state().dirty == Frames(0); }

}  // namespace

Bytes InodeTable::Node::kernel_memory() const {
  return kKernelNodeSize + ToBytes(ToFrames(Bytes(listing_bytes)));
}

InodeTable::InodeTable(const FileContext& context) : context_(context) {
  nodes_[kRootNode].id = kRootNode;
}

std::shared_ptr<FileNode> InodeTable::Add(const Entry& entry, NodeId parent,
                                          std::string_view name) {
  std::shared_ptr<FileNode> file;
  {
    const MutexLock lock(mutex_);
    const auto [place, added] = nodes_.try_emplace(entry.node);
    Node& node = place->second;
    ++node.lookups;
    if (added || !name.empty()) SetName(node, parent, name);
    if (added) {
      node.id = entry.node;
      node.is_directory = S_ISDIR(entry.attributes.st_mode);
      node.seen_version = entry.attributes.st_size;
      by_age_.push_back(node);
      kernel_memory_ += node.kernel_memory().count();
      return nullptr;
    }
    Touch(node);
    file = node.file;
  }
  context_.store.Forget(entry.node, 1);
  return file;
}

void InodeTable::Rename(NodeId node, NodeId parent, std::string_view name) {
  const MutexLock lock(mutex_);
  if (Node* found = Find(node)) SetName(*found, parent, name);
}

void InodeTable::SetName(Node& node, NodeId parent, std::string_view name) const {
  node.parent = parent;
  if (context_.store.OthersCanChange() || !context_.connection->can_prune()) node.name = name;
}

uint64_t InodeTable::LookupsOf(NodeId node) const {
  const MutexLock lock(mutex_);
  const Node* found = Find(node);
  return found != nullptr ? found->lookups : 0;
}

InodeTable::Origin InodeTable::OriginOf(NodeId node) const {
  const MutexLock lock(mutex_);
  const Node* found = Find(node);
  if (found == nullptr) return {};
  return {found->parent, found->is_directory, found->used_outside};
}

NodeName InodeTable::NameOf(NodeId node) const {
  const MutexLock lock(mutex_);
  const Node* found = Find(node);
  return found != nullptr ? NodeName{found->parent, found->name} : NodeName{};
}

std::vector<NodeId> InodeTable::AllNodes() const {
  const MutexLock lock(mutex_);
  std::vector<NodeId> ids;
  ids.reserve(by_age_.size());
  for (const Node& node : by_age_) ids.push_back(node.id);
  return ids;
}

bool InodeTable::NoteOutsideUse(NodeId node) {
  const MutexLock lock(mutex_);
  Node* found = Find(node);
  if (found == nullptr) return false;
  if (found->file != nullptr) found->file->NoteOutsideUse();
  return !std::exchange(found->used_outside, true);
}

void InodeTable::Forget(NodeId node, uint64_t lookups) {
  std::shared_ptr<FileNode> file;
  {
    const MutexLock lock(mutex_);
    Node* found = Find(node);
    if (found == nullptr || node == kRootNode) return;
    found->lookups -= std::min(lookups, found->lookups);
    if (found->lookups > 0) return;
    file = found->file;
  }
  Erase(node, file != nullptr && file->state().dirty > Frames(0) && file->IsDeleted());
}

void InodeTable::Erase(NodeId id, bool even_if_dirty) {
  std::shared_ptr<FileNode> file;
  {
    const MutexLock lock(mutex_);
    Node* node = Find(id);
    if (node == nullptr || node->lookups > 0) return;
    if (node->file != nullptr) {
      if (!even_if_dirty && !IsIdle(*node->file)) return;
      file = std::move(node->file);
      busy_.erase(id);
      ++epoch_;
    }
    kernel_memory_ -= node->kernel_memory().count();
    by_age_.erase(by_age_.iterator_to(*node));
    nodes_.erase(id);
  }
  if (file == nullptr) context_.store.Forget(id, 1);
}

void InodeTable::Clear() {
  std::vector<NodeId> ids;
  {
    const MutexLock lock(mutex_);
    for (Node& node : by_age_) {
      node.lookups = 0;
      ids.push_back(node.id);
    }
  }
  for (const NodeId id : ids) Erase(id, /*even_if_dirty=*/true);
}

std::shared_ptr<FileNode> InodeTable::FindFile(NodeId node) const {
  const MutexLock lock(mutex_);
  const auto found = nodes_.find(node);
  return found == nodes_.end() ? nullptr : found->second.file;
}

std::shared_ptr<FileNode> InodeTable::ObtainFile(NodeId node, const Attributes& stored) {
  std::shared_ptr<FileNode> file;
  {
    const MutexLock lock(mutex_);
    Node* found = Find(node);
    if (found == nullptr) return nullptr;
    Touch(*found);
    if (found->file != nullptr) return found->file;
    file = found->file = std::make_shared<FileNode>(context_, node, stored);
    if (found->used_outside) file->NoteOutsideUse();
    if (found->seen_version == stored.st_size) return file;
  }
  file->CorrectKernelSize();
  return file;
}

void InodeTable::MarkBusy(const std::shared_ptr<FileNode>& file) {
  const MutexLock lock(mutex_);
  busy_.try_emplace(file->node(), file);
}

InodeTable::Files InodeTable::BusyFiles() const {
  const MutexLock lock(mutex_);
  Files files;
  files.reserve(busy_.size());
  for (const auto& [id, file] : busy_) files.push_back(file);
  return files;
}

int InodeTable::RetireIdleFiles() {
  int lost = 0;
  for (const std::shared_ptr<FileNode>& file : BusyFiles()) {
    file->ReleaseIfClean();
    const bool gone = file->state().error == Errno(ESTALE);
    {
      const MutexLock lock(mutex_);
      const Node* node = Find(file->node());
      if (node == nullptr || node->file != file) continue;
      if (IsIdle(*file)) {
        busy_.erase(node->id);
      } else if (gone && node->lookups == 0) {
        ++lost;
      } else {
        continue;
      }
    }
    Erase(file->node(), gone);
  }
  return lost;
}

void InodeTable::NoteRead(NodeId file) {
  const MutexLock lock(mutex_);
  const Node* node = Find(file);
  if (Node* directory = node != nullptr ? Find(node->parent) : nullptr) ++directory->files_read;
}

bool InodeTable::ListingIsCurrent(NodeId directory, const Attributes& stored) {
  const auto ctime = static_cast<int64_t>(stored.st_ctim.tv_sec * uint64_t{1'000'000'000} +
                                          stored.st_ctim.tv_nsec);
  const MutexLock lock(mutex_);
  Node* node = Find(directory);
  if (node == nullptr) return false;
  Touch(*node);
  const int64_t files_read = std::exchange(node->files_read, 0);
  const bool many_were_read =
      files_read * kListingWorthARequest > node->listing_bytes && files_read > kRequestsForAListing;
  return std::exchange(node->seen_version, ctime) == ctime && !many_were_read;
}

bool InodeTable::CountListing(NodeId directory, int64_t offset, Bytes size) {
  const MutexLock lock(mutex_);
  Node* node = Find(directory);
  if (node == nullptr) return true;
  const Bytes listed = size + Bytes(offset == 0 ? 0 : node->listing_bytes);
  const bool fits = listed <= kLongestCachedListing;
  kernel_memory_ -= node->kernel_memory().count();
  node->listing_bytes = fits ? static_cast<int32_t>(listed.count()) : 0;
  kernel_memory_ += node->kernel_memory().count();
  return fits;
}

InodeTable::IdleNodes InodeTable::ChooseIdleNodes(Bytes target) {
  constexpr size_t kMostAtOnce = 4096;  // Bounds how long requests wait for the lock.
  const MutexLock lock(mutex_);
  IdleNodes idle;
  Bytes excess = kernel_memory() - target;
  for (size_t left = std::min(by_age_.size(), kMostAtOnce); left > 0 && excess > Bytes(0); --left) {
    Node& node = by_age_.front();
    Touch(node);  // Requeue it: if the kernel does not forget it, it is in use.
    if (node.file != nullptr &&
        (!IsIdle(*node.file) || node.file->state().resident >= kWorthKeeping)) {
      continue;
    }
    if (context_.connection->can_prune()) {
      idle.nodes.push_back(node.id);
    } else if (!node.is_directory) {  // Dropping a directory's name would break its users.
      idle.names.push_back({node.parent, node.name});
    } else {
      continue;
    }
    excess -= node.kernel_memory();
  }
  return idle;
}

InodeTable::Node* InodeTable::Find(NodeId node) {
  const auto found = nodes_.find(node);
  return found == nodes_.end() ? nullptr : &found->second;
}

const InodeTable::Node* InodeTable::Find(NodeId node) const {
  const auto found = nodes_.find(node);
  return found == nodes_.end() ? nullptr : &found->second;
}

void InodeTable::Touch(Node& node) {
  if (node.is_linked()) by_age_.splice(by_age_.end(), by_age_, by_age_.iterator_to(node));
}

}  // namespace truce
