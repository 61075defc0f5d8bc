#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include "base/fd.h"

namespace truce {

// The file's type, inode, device and mount. Sends no request to a filesystem, which might be stuck.
// All zeros on failure.
inline struct statx CachedStatusOf(const Fd& file) {
  struct statx info = {};
  statx(file.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &info);
  return info;
}

inline bool OnSameFilesystem(const struct statx& a, const struct statx& b) {
  return a.stx_dev_major == b.stx_dev_major && a.stx_dev_minor == b.stx_dev_minor;
}

}  // namespace truce
