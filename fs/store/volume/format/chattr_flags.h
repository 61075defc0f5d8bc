// What the flags of chattr(1) allow, by the kernel's rules for its own filesystems.

#pragma once

#include <linux/fs.h>

#include "fs/store/volume/format/format.h"

namespace truce::volume {

// A new file or directory gets these from its parent.
inline constexpr uint32_t kInheritedFlags = FS_NODUMP_FL | FS_NOATIME_FL;
inline constexpr uint32_t kSupportedFlags = kInheritedFlags | FS_IMMUTABLE_FL | FS_APPEND_FL;

// For appending to a file, adding a name to a directory, and setting the times to now.
inline Errno CheckCanGrow(const Inode& inode) {
  return (inode.chattr_flags & FS_IMMUTABLE_FL) != 0 ? Errno(EPERM) : kOk;
}

// For any other change to an inode or its names.
inline Errno CheckCanChange(const Inode& inode) {
  return (inode.chattr_flags & (FS_IMMUTABLE_FL | FS_APPEND_FL)) != 0 ? Errno(EPERM) : kOk;
}

}  // namespace truce::volume
