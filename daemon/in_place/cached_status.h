#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include "base/fd.h"

namespace truce {

// The file's device and mount, and the fields of `mask`. Sends no request to a filesystem, which
// might be stuck. All zeros on failure. Another user's FUSE mount refuses any mask but 0.
inline struct statx CachedStatusOf(const Fd& file, unsigned mask = 0) {
  struct statx info = {};
  statx(file.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, mask, &info);
  return info;
}

inline bool OnSameFilesystem(const struct statx& a, const struct statx& b) {
  return a.stx_dev_major == b.stx_dev_major && a.stx_dev_minor == b.stx_dev_minor;
}

}  // namespace truce
