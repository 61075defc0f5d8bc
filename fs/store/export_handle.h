// The kernel's file handles (name_to_handle_at), which identify a file across remounts.

#pragma once

#include <fcntl.h>
#include <sys/types.h>

#include <array>
#include <cstdint>
#include <optional>

#include "base/fd.h"

namespace truce {

// A handle is opaque in general. On ext4, XFS, btrfs and tmpfs it consists of the inode
// number, a 32-bit generation and parts that all files share, so one file's handle can be
// turned into another's.
class ExportHandle {
 public:
  // Empty if the filesystem has no handles. Needs no privilege.
  static std::optional<ExportHandle> Of(int fd);

  // Empty unless the handle has a known layout and holds this inode number.
  std::optional<uint32_t> GenerationOf(ino_t inode) const;
  uint64_t Hash() const;

  // Opens the file with O_PATH, on the mount of the descriptor `mount`. Needs CAP_DAC_READ_SEARCH.
  // Sets errno on failure.
  Fd Open(int mount) const;
  // The same for another file of the same filesystem.
  Fd OpenOther(int mount, ino_t inode, uint32_t generation) const;

 private:
  file_handle* get() { return reinterpret_cast<file_handle*>(space_.data()); }
  const file_handle* get() const { return reinterpret_cast<const file_handle*>(space_.data()); }

  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> space_{};
};

}  // namespace truce
