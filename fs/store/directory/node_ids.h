// Chooses the ids of a directory store's nodes.
//
// The kernel builds file handles from node ids, so an id should last as long as its file. A
// *lasting* id is made of the file's inode number and generation, and the file can be opened again
// from the id alone. Other files get *temporary* ids from a counter: those on other filesystems
// than the store's root, those with inode numbers beyond 32 bits, and those whose filesystem has
// no file handles of a known layout.

#pragma once

#include <optional>

#include "fs/store/export_handle.h"
#include "fs/store/handle.h"

namespace truce {

// Thread-safe.
class NodeIds {
 public:
  explicit NodeIds(HandlePtr root);

  static bool IsLasting(NodeId node) { return node >= kFirstLasting; }
  // Empty if the file needs a temporary id.
  std::optional<NodeId> LastingIdOf(const FileId& file) const;
  // For Entry::generation. It differs between stores, and for temporary ids between mounts.
  uint32_t GenerationOf(NodeId node) const;

  // Opens the file with that lasting id, with O_PATH. The caller checks what it has got.
  Result<Fd> Open(NodeId node) const;

 private:
  static constexpr NodeId kFirstLasting = NodeId{1} << 56;

  const HandlePtr root_;
  const std::optional<ExportHandle> root_handle_;
  const uint64_t store_seed_;
  const uint64_t mount_seed_;
};

}  // namespace truce
