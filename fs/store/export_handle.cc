#include "fs/store/export_handle.h"

#include <xxhash.h>

#include <bit>
#include <cerrno>
#include <cstring>

namespace truce {
namespace {

// Where a handle of that type and size keeps its fields, in the machine's byte order.
struct HandleLayout {
  int type;
  unsigned size;
  size_t inode_at;
  size_t inode_size;
  size_t generation_at;
};

constexpr std::array kHandleLayouts = {
    HandleLayout{0x01, 8, 0, 4, 4},    // ext4, and XFS with 32-bit inode numbers
    HandleLayout{0x81, 12, 0, 8, 8},   // XFS
    HandleLayout{0x4d, 20, 0, 8, 16},  // btrfs
    HandleLayout{0x01, 12, 4, 8, 0},   // tmpfs
};

const HandleLayout* LayoutOf(const file_handle& handle) {
  if (std::endian::native != std::endian::little) return nullptr;
  for (const HandleLayout& layout : kHandleLayouts) {
    if (layout.type == handle.handle_type && layout.size == handle.handle_bytes) return &layout;
  }
  return nullptr;
}

}  // namespace

std::optional<ExportHandle> ExportHandle::Of(int fd) {
  ExportHandle handle;
  handle.get()->handle_bytes = MAX_HANDLE_SZ;
  int mount = 0;
  if (name_to_handle_at(fd, "", handle.get(), &mount, AT_EMPTY_PATH) != 0) return std::nullopt;
  return handle;
}

std::optional<uint32_t> ExportHandle::GenerationOf(ino_t inode) const {
  const HandleLayout* layout = LayoutOf(*get());
  if (layout == nullptr) return std::nullopt;
  const char* fields = space_.data() + sizeof(file_handle);
  uint64_t found = 0;
  uint32_t generation = 0;
  std::memcpy(&found, fields + layout->inode_at, layout->inode_size);
  std::memcpy(&generation, fields + layout->generation_at, sizeof generation);
  if (found != inode) return std::nullopt;
  return generation;
}

uint64_t ExportHandle::Hash() const {
  return XXH3_64bits(space_.data() + sizeof(file_handle), get()->handle_bytes);
}

Fd ExportHandle::Open(int mount) const {
  // The call only reads the handle.
  return Fd(open_by_handle_at(mount, const_cast<file_handle*>(get()), O_PATH | O_CLOEXEC));
}

Fd ExportHandle::OpenOther(int mount, ino_t inode, uint32_t generation) const {
  const HandleLayout* layout = LayoutOf(*get());
  if (layout == nullptr) {
    errno = ESTALE;
    return {};
  }
  ExportHandle other = *this;
  char* fields = other.space_.data() + sizeof(file_handle);
  const uint64_t number = inode;
  std::memcpy(fields + layout->inode_at, &number, layout->inode_size);
  std::memcpy(fields + layout->generation_at, &generation, sizeof generation);
  return other.Open(mount);
}

}  // namespace truce
