#include "fs/store/directory/node_ids.h"

#include <xxhash.h>

#include <limits>
#include <random>

namespace truce {

NodeIds::NodeIds(HandlePtr root)
    : root_(std::move(root)),
      root_handle_(ExportHandle::Of(root_->fd.get())),
      store_seed_(root_handle_ ? root_handle_->Hash() : 0),
      mount_seed_(std::random_device()()) {}

std::optional<NodeId> NodeIds::LastingIdOf(const FileId& file) const {
  constexpr uint64_t kLargestGeneration = std::numeric_limits<uint32_t>::max();
  constexpr uint64_t kLargestInode = (std::numeric_limits<NodeId>::max() - kFirstLasting) >> 32;
  if (file.device != root_->id.device || file.generation > kLargestGeneration ||
      file.inode > kLargestInode) {
    return std::nullopt;
  }
  return kFirstLasting + (NodeId{file.inode} << 32 | file.generation);
}

uint32_t NodeIds::GenerationOf(NodeId node) const {
  if (node == kRootNode) return 0;
  const uint64_t seed = IsLasting(node) ? store_seed_ : mount_seed_;
  return static_cast<uint32_t>(XXH3_64bits_withSeed(&node, sizeof node, seed));
}

Result<Fd> NodeIds::Open(NodeId node) const {
  if (!IsLasting(node) || !root_handle_) return Errno(ESTALE);
  Fd fd = root_handle_->OpenOther(root_->fd.get(), (node - kFirstLasting) >> 32,
                                  static_cast<uint32_t>(node));
  if (fd.valid()) return fd;
  return errno == EMFILE || errno == ENOMEM || errno == EIO ? Errno::Last() : Errno(ESTALE);
}

}  // namespace truce
