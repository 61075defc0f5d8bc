#include "fs/store/directory/node_table.h"

#include <algorithm>

namespace truce {
namespace {

// The most names kept for a file with many hard links. Each use of the file goes through the list.
constexpr size_t kMostRememberedNames = 16;
constexpr size_t kMallocOverhead = 16;
constexpr size_t kMaskBytes = sizeof(WriteMask) + 2 * kMallocOverhead;

size_t HeapBytesOf(const Place& place) {
  return place.name.size() > std::string().capacity() ? place.name.size() + kMallocOverhead : 0;
}

// A hash table never shrinks by itself.
template <typename Table>
size_t TrimAndMeasure(Table& table) {
  if (table.capacity() > 1024 && table.size() < table.capacity() / 8) table.rehash(0);
  return table.capacity() * (sizeof(typename Table::value_type) + 1);
}

}  // namespace

NodeTable::NodeTable(const FileId& root) {
  nodes_.emplace(kRootNode, std::make_unique<Node>(Node{.id = root}));
  by_file_.emplace(root, kRootNode);
}

NodeTable::Adoption NodeTable::Adopt(const FileId& id, std::optional<NodeId> lasting_id,
                                     const Attributes& attributes, std::optional<Place> place,
                                     Removed& removed) {
  const MutexLock lock(mutex_);
  const auto [known, is_new] = by_file_.try_emplace(id);
  if (is_new) {
    known->second = lasting_id ? *lasting_id : next_++;
    nodes_.emplace(known->second, std::make_unique<Node>(Node{.id = id}));
  }
  const NodeId number = known->second;
  Node& node = *Find(number);
  ++node.references;
  if (!place || std::ranges::find(node.places, *place) != node.places.end()) return {number};

  const bool is_directory = S_ISDIR(attributes.st_mode);
  // A bind mount can show a directory inside itself.
  if (is_directory && !is_new && IsWithin(place->parent, number)) return {number};
  const bool was_nameless = !is_new && node.places.empty();
  AddPlace(node, *std::move(place));
  const size_t most = is_directory || attributes.st_nlink == 1 ? 1 : kMostRememberedNames;
  while (node.places.size() > most) DropPlace(node, node.places.begin(), removed);
  Account();
  return {number, was_nameless};
}

bool NodeTable::Reference(NodeId node) {
  const MutexLock lock(mutex_);
  Node* found = Find(node);
  if (found != nullptr) ++found->references;
  return found != nullptr;
}

bool NodeTable::Contains(NodeId node) const {
  const MutexLock lock(mutex_);
  return nodes_.contains(node);
}

bool NodeTable::Contains(const FileId& id) const {
  const MutexLock lock(mutex_);
  return by_file_.contains(id);
}

void NodeTable::Forget(NodeId node, uint64_t references, Removed& removed) {
  const MutexLock lock(mutex_);
  Release(node, references, removed);
  Account();
}

bool NodeTable::RemoveName(NodeId node, const Place& place, Removed& removed) {
  const MutexLock lock(mutex_);
  Node& named = *Find(node);
  auto* const found = std::ranges::find(named.places, place);
  if (found != named.places.end()) DropPlace(named, found, removed);
  return !named.places.empty();
}

void NodeTable::MoveName(NodeId node, const Place& from, Place to, Removed& removed) {
  const MutexLock lock(mutex_);
  Node& moved = *Find(node);
  // If the move would put the node inside itself, our view of the tree is out of date. Ignore it.
  if (to.parent != from.parent && IsWithin(to.parent, node)) return;
  if (std::ranges::find(moved.places, to) == moved.places.end()) AddPlace(moved, std::move(to));
  auto* const found = std::ranges::find(moved.places, from);
  if (found != moved.places.end()) DropPlace(moved, found, removed);
}

Result<NodeTable::Location> NodeTable::LocationOf(NodeId node) const {
  const MutexLock lock(mutex_);
  const Node* found = Find(node);
  if (found == nullptr) return Errno(ESTALE);
  return Location{found->id, found->places, found->settled_ctime};
}

bool NodeTable::HasName(NodeId node, const Place& place) const {
  const MutexLock lock(mutex_);
  const Node* found = Find(node);
  return found != nullptr && std::ranges::find(found->places, place) != found->places.end();
}

std::shared_ptr<WriteMask> NodeTable::NoteSeen(NodeId node, int64_t settled_ctime) {
  const MutexLock lock(mutex_);
  Node* found = Find(node);
  if (found == nullptr) return nullptr;
  found->settled_ctime = settled_ctime;
  return found->mask;
}

Result<std::shared_ptr<WriteMask>> NodeTable::MakeMask(NodeId node) {
  const MutexLock lock(mutex_);
  Node* found = Find(node);
  if (found == nullptr) return Errno(ESTALE);
  if (found->mask == nullptr) {
    found->mask = std::make_shared<WriteMask>();
    heap_bytes_ += kMaskBytes;
    Account();
  }
  return found->mask;
}

NodeTable::Node* NodeTable::Find(NodeId node) const {
  const auto found = nodes_.find(node);
  return found != nodes_.end() ? found->second.get() : nullptr;
}

bool NodeTable::IsWithin(NodeId directory, NodeId ancestor) const {
  while (directory != ancestor) {
    const Places& places = Find(directory)->places;
    if (places.empty()) return ancestor == kRootNode;
    directory = places.front().parent;
  }
  return true;
}

void NodeTable::AddPlace(Node& node, Place place) {
  ++Find(place.parent)->references;
  heap_bytes_ += HeapBytesOf(place);
  node.places.push_back(std::move(place));
}

void NodeTable::DropPlace(Node& node, Places::iterator place, Removed& removed) {
  const NodeId parent = place->parent;
  heap_bytes_ -= HeapBytesOf(*place);
  node.places.erase(place);
  Release(parent, 1, removed);
}

void NodeTable::Release(NodeId node, uint64_t references, Removed& removed) {
  absl::InlinedVector<std::pair<NodeId, uint64_t>, 4> owed = {{node, references}};
  while (!owed.empty()) {
    const auto [number, count] = owed.back();
    owed.pop_back();
    Node* released = Find(number);
    if (number == kRootNode || released == nullptr) continue;
    released->references -= std::min(count, released->references);
    if (released->references > 0) continue;

    for (const Place& place : released->places) {
      heap_bytes_ -= HeapBytesOf(place);
      owed.emplace_back(place.parent, 1);
    }
    if (released->mask != nullptr) heap_bytes_ -= kMaskBytes;
    by_file_.erase(released->id);
    nodes_.erase(number);
    removed.push_back(number);
  }
}

void NodeTable::Account() {
  const size_t bytes = TrimAndMeasure(nodes_) + TrimAndMeasure(by_file_) + heap_bytes_ +
                       nodes_.size() * (sizeof(Node) + kMallocOverhead);
  memory_.store(static_cast<int64_t>(bytes), std::memory_order_relaxed);
}

}  // namespace truce
